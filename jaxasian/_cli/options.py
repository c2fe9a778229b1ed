"""The options and checks that several commands share."""

import codecs
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax

import jaxasian as ja
from jaxasian._base import devices, extras, progress
from jaxasian._base.spelling import Dialect
from jaxasian._files.text import located

FILE = click.Path(path_type=Path)
POSITIVE = click.FloatRange(min=0, min_open=True)
PRICING = "compiling and pricing"


def _encoding(name: str) -> str:
    try:
        return codecs.lookup(name).name
    except LookupError as error:
        raise ValueError(error) from None


encoding_option = click.option(
    "--encoding",
    type=_encoding,
    metavar="NAME",
    help="The code page of any file that is not in Unicode, such as cp1251.",
)


def _columns(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    # A comma separates two entries only after an equals sign, since a heading may hold one.
    entries = [x for text in given for x in re.findall(r"\s*([^=]*)=([^,]*),?", text)]
    if not all("=" in text for text in given):
        raise click.BadParameter("write HEADING=NAME, or HEADING= to ignore a column")
    return {
        x: None if name.strip().casefold() in ("", "none") else name.strip() for x, name in entries
    }


columns_option = click.option(
    "--columns",
    multiple=True,
    callback=_columns,
    metavar="HEADING=NAME",
    help="Read a column under a documented name, or with no name ignore it. It may be given "
    "several times.",
)


def _set_precision(context: click.Context, _: click.Parameter, float32: bool | None) -> None:
    float64 = devices.has_float64() if float32 is None else not float32
    # The outermost context is closed even if a later option is refused.
    context.find_root().with_resource(jax.enable_x64(float64))


precision_option = click.option(
    "--float32/--float64",
    default=None,
    callback=_set_precision,
    expose_value=False,
    help="The precision. By default it is float64, or float32 on a device that has no float64.",
)


def _key(_: click.Context, __: click.Parameter, seed: int) -> jax.Array:
    with jax.enable_x64(True):  # In float32 JAX would drop the upper half of a large seed.
        return jax.random.key(seed)


seed_option = click.option(
    "--seed",
    "key",
    callback=_key,
    type=click.IntRange(0, 2**63 - 1),
    default=0,
    help="Random seed. The same seed gives the same result.",
)


sticky_option = click.option(
    "--sticky",
    type=click.Choice(["strike"], case_sensitive=False),
    help="Keep implied volatilities with their strikes when a spot moves.",
)


def number(text: str) -> float:
    """Read a number that may be a percentage."""
    return Dialect().number(str(text))


def common(command: Callable[..., int]) -> Callable[..., int]:
    """Add the options of every command that prices."""
    for option in (
        encoding_option,
        precision_option,
        seed_option,
        click.option(
            "--replications",
            type=click.IntRange(2, 4096),
            help="The number of independent repeats, whose scatter gives the error.",
        ),
        click.option(
            "--points",
            type=click.IntRange(1, 2**24),
            help="The number of paths in each replication. More paths give a smaller error.",
        ),
    ):
        command = option(command)
    return command


def given(**options: Any) -> dict[str, Any]:
    """The options that the user has set."""
    return {name: value for name, value in options.items() if value is not None}


def read_trade(path: Path, encoding: str | None) -> ja.Trade:
    """Read a trade file, and say that pricing begins."""
    progress.report(f"reading {path}")
    trade = ja.read_trade(path, encoding=encoding)
    progress.report(PRICING)
    return trade


def sized_method(market: Any, options: list[Any], sizes: dict[str, int | None]) -> Any:
    """The usual method with the user's sizes, or None, which lets a tolerance take shortcuts."""
    if not (chosen := given(**sizes)):
        return None
    legs = [leg for x in options if not isinstance(x, ValueError) for _, leg in x.leaves()]
    averages = {getattr(leg, "average", None) for leg in legs}
    weighted = averages <= {"arithmetic", *["geometric"] * market.is_multiplicative()}
    return market.default_method(weighted).resized(**chosen)


def require_writable(path: Path, *inputs: Path) -> None:
    """Fail before the work rather than after it."""
    with located(path):
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError("cannot be written: give a file in a folder that exists")
        if path.exists() and any(x.exists() and path.samefile(x) for x in inputs):
            raise ValueError("this is an input file: give another name for the output")


def prepare_plot(path: Path | None, *inputs: Path) -> None:
    """Fail before the work if a plot is wanted and could not be saved."""
    if path:
        require_writable(path, *inputs)
        extras.require("matplotlib", "plot").use("Agg")


def save_plot(result: Any, path: Path | None) -> None:
    """Save the plot of a result, if one is wanted."""
    if path:
        progress.report(f"drawing {path}")
        with located(path):
            result.plot().savefig(path, dpi=150)
