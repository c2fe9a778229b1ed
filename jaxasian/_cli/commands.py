"""The commands and their options."""

import codecs
import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import click
import jax
import numpy as np

import jaxasian as ja
from jaxasian._base import extras
from jaxasian._cli import output
from jaxasian._files.market import read_market
from jaxasian._files.sheets import write_sheet
from jaxasian._files.text import located
from jaxasian._files.trades import read_book, read_contract

_FILE = click.Path(path_type=Path)
_POSITIVE = click.FloatRange(min=0, min_open=True)
_CONSTRUCTIONS: dict[str, Any] = {
    "cholesky": ja.Cholesky,
    "pca": ja.PCA,
    "lt": ja.LT,
    "kpa": ja.KPA,
    "bridge": ja.BrownianBridge,
}
_CHECK_SIZES = {"points": 1024, "replications": 32}
_SAMPLERS = {"sobol": ja.Sobol, "lhs": ja.LatinHypercube, "mc": ja.MonteCarlo}


def _encoding(name: str) -> str:
    try:
        return codecs.lookup(name).name
    except LookupError as error:
        raise ValueError(error) from None


def _common(command: Callable[..., int]) -> Callable[..., int]:
    for option in (
        click.option(
            "--encoding",
            type=_encoding,
            metavar="NAME",
            help="The code page of any file that is not in Unicode, such as cp1251.",
        ),
        click.option(
            "--seed",
            type=click.IntRange(0, 2**63 - 1),
            default=0,
            help="Random seed. The same seed gives the same result.",
        ),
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


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _conditional(sizes: dict[str, int | None]) -> ja.Conditional | None:
    """The method with the user's sizes, or None, which lets a tolerance take its shortcuts."""
    return ja.Conditional(**given) if (given := _given(**sizes)) else None


def _require_writable(path: Path, *inputs: Path) -> None:
    """Fail before the work rather than after it."""
    with located(path):
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError("cannot be written: give a file in a folder that exists")
        if path.exists() and any(x.exists() and path.samefile(x) for x in inputs):
            raise ValueError("this is an input file: give another name for the output")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="jaxasian")
def commands() -> None:
    """Price Asian basket options."""


@commands.command()
@click.argument("trade", type=_FILE)
@click.option("--greeks", is_flag=True, help="Print all the Greeks, not only the deltas.")
@click.option(
    "--atol",
    type=_POSITIVE,
    help="Add paths until the half-width of the price's 95% interval is at most this.",
)
@click.option("--rtol", type=_POSITIVE, help="The same as --atol, but as a share of the price.")
@click.option(
    "--method",
    type=click.Choice(["conditional", *_CONSTRUCTIONS], case_sensitive=False),
    default="conditional",
    help="Use the fast conditional method, or plain simulation with this construction.",
)
@click.option(
    "--sampler",
    type=click.Choice(list(_SAMPLERS)),
    help="The points for plain simulation: Sobol (the default), Latin hypercube or Monte Carlo.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON at full precision.")
@_common
def price(
    trade: Path,
    greeks: bool,
    atol: float | None,
    rtol: float | None,
    method: str,
    sampler: str | None,
    as_json: bool,
    seed: int,
    encoding: str | None,
    **sizes: int | None,
) -> int:
    """Print the price and the deltas of the trade in a TOML file."""
    chosen: ja.Conditional | ja.Simulation | None
    if method != "conditional":
        parts = _CONSTRUCTIONS[method](), _SAMPLERS[sampler or "sobol"]()
        chosen = ja.Simulation(*parts, **_given(**sizes))
    elif sampler is None:
        chosen = _conditional(sizes)
    else:
        raise click.UsageError("--sampler applies to plain simulation: add --method lt, say")
    file = read_market(trade, encoding)
    option, key = read_contract(file), jax.random.key(seed)
    with located(trade):
        if greeks:
            estimates = dict(vars(ja.greeks(option, file.market, chosen, key=key)))
        else:
            value, delta = ja.price_and_delta(option, file.market, chosen, key=key)
            estimates = {"delta": delta, "price": value}
        if atol or rtol:
            estimates["price"] = ja.price(
                option, file.market, chosen, key=key, atol=atol, rtol=rtol
            )
        if not all(np.isfinite([x.value, x.stderr]).all() for x in estimates.values()):
            raise ValueError(
                "the result is not finite: check the sizes of the rates and volatilities"
            )
    if as_json:
        output.show_json(file.assets, estimates)
    elif greeks:
        output.show(ja.Greeks(**estimates))
    else:
        output.show(f"price  {estimates['price']}", estimates["delta"].table("asset", "delta"))
    if not estimates["price"].converged:
        output.complain("error", f"{trade}: the tolerance was not reached")
    return 0 if estimates["price"].converged else 1


@commands.command()
@click.argument("trade", type=_FILE)
@click.option("--plot", type=_FILE, help="Save a plot of the differences to this image file.")
@_common
def check(trade: Path, plot: Path | None, seed: int, encoding: str | None, **sizes: Any) -> int:
    """Compare several estimators of a trade's deltas.

    The exit status is 1 if they disagree.
    """
    if plot:
        _require_writable(plot, trade)
        extras.require("matplotlib", "plot").use("Agg")
    file = read_market(trade, encoding)
    simulation = ja.Simulation(ja.LT(), ja.Sobol(), **_CHECK_SIZES | _given(**sizes))
    with located(trade):
        option, key = read_contract(file), jax.random.key(seed)
        result = ja.cross_check(option, file.market, key=key, simulation=simulation)
    output.show(result)
    if plot:
        with located(plot):
            result.plot().savefig(plot, dpi=150)
    return 0 if result.agrees else 1


@commands.command()
@click.argument("book", type=_FILE)
@click.option(
    "--market", type=_FILE, required=True, help="The TOML file that describes the market."
)
@click.option(
    "-o",
    "--output",
    "results",
    type=_FILE,
    default="results.csv",
    help="The CSV file to write the results to.",
)
@click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Price on the Dask cluster whose scheduler has this address.",
)
@click.option(
    "--atol",
    type=_POSITIVE,
    help="The half-width of the 95% interval that each price should reach, unless its row has a "
    "tolerance of its own. A loose one is far quicker than none.",
)
@click.option("--rtol", type=_POSITIVE, help="The same as --atol, but as a share of each price.")
@_common
def book(
    book: Path,
    market: Path,
    results: Path,
    scheduler: str | None,
    atol: float | None,
    rtol: float | None,
    seed: int,
    encoding: str | None,
    **sizes: int | None,
) -> int:
    """Price the trades in a CSV file, with their deltas.

    The exit status is 1 if any trade failed or missed its tolerance. The others are still priced.
    """
    import rich.console  # The other commands start sooner without it.
    import rich.progress

    file = read_market(market, encoding)
    _require_writable(results, book, market, *file.sources)
    method, rows = _conditional(sizes), read_book(book, file, encoding)
    console = rich.console.Console(stderr=True)
    with contextlib.ExitStack() as stack:
        client = None
        if scheduler:
            with located(f"--scheduler {scheduler}"):
                connect = extras.require("distributed", "dask").Client
                client = stack.enter_context(connect(scheduler, timeout=10, set_as_default=False))
        bar = stack.enter_context(
            rich.progress.Progress(console=console, transient=True, disable=not console.is_terminal)
        )
        task = bar.add_task(f"pricing {len(rows)} trades", total=len(rows))
        tolerances = [row.tolerance if any(row.tolerance) else (atol, rtol) for row in rows]
        priced = ja.price_book(
            [cast(ja.AsianBasket, row.option) for row in rows],  # An unread row fails in its place.
            file.market,
            method,
            key=jax.random.key(seed),
            quantities=[row.quantity for row in rows],
            atol=[pair[0] for pair in tolerances],
            rtol=[pair[1] for pair in tolerances],
            client=client,
            progress=lambda count: bar.advance(task, count),
        )
    write_sheet(results, output.result_rows(rows, priced, file.assets))
    for reason in (failures := output.failures(rows, priced)).values():
        output.complain("error", reason)
    output.show(priced.position(), f"Wrote {len(rows)} trades to {results}.")
    return 1 if failures else 0
