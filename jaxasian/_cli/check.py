"""The command that cross-validates a trade's Greeks, and writes the study."""

import shlex
from pathlib import Path
from typing import Any, NamedTuple

import click
import jax

import jaxasian as ja
from jaxasian._base import extras, progress
from jaxasian._cli import output, report
from jaxasian._cli.options import (
    FILE,
    common,
    given,
    prepare_plot,
    read_trade,
    save_plot,
    sticky_option,
)
from jaxasian._files.text import located, write_whole

_GREEKS = "delta", "gamma", "vega", "rho", "theta", "correlation", "dividend"
_SIZES = {"points": 1024, "replications": 32}
"""These stand in for one of the two options if the user gives only the other."""
_HALVINGS = 4
"""A report shows the errors at the full number of points, and after up to so many halvings."""


@click.command()
@click.argument("trade", type=FILE)
@click.option(
    "--greek",
    "greeks",
    type=click.Choice([*_GREEKS, "all"], case_sensitive=False),
    multiple=True,
    default=["delta"],
    help="The Greek to check. It may be given several times.",
)
@click.option("--plot", type=FILE, help="Save a plot of the differences to this image file.")
@click.option("--report", "page", type=FILE, help="Write the whole study to this HTML file.")
@click.option(
    "--convergence/--no-convergence",
    default=True,
    help="Whether the report also shows how each estimator's error falls with its points.",
)
@sticky_option
@common
def check(
    trade: Path,
    greeks: tuple[str, ...],
    plot: Path | None,
    page: Path | None,
    convergence: bool,
    sticky: str | None,
    key: jax.Array,
    encoding: str | None,
    **sizes: Any,
) -> int:
    """Compare a trade's Greeks with independent estimators.

    The exit status is 1 if any disagree.
    """
    prepare_plot(plot, trade)
    prepare_plot(page, trade)
    if plot and page and plot.resolve() == page.resolve():
        raise click.UsageError("--plot and --report name one file: give each its own")
    contract, chosen = read_trade(trade, encoding), _SIZES | given(**sizes)
    simulation = ja.Simulation(ja.LT(), ja.Sobol(), **chosen) if given(**sizes) else None
    points = [max(2, chosen["points"] >> x) for x in range(_HALVINGS + 1)]
    studies: list[report.Study] = []
    with located(trade):
        for greek in _GREEKS if "all" in greeks else dict.fromkeys(greeks):
            options: dict[str, Any] = {"key": key, "greek": greek, "sticky": sticky}
            found, errors = ja.cross_check(*contract, simulation=simulation, **options), None
            output.show(*[""] * bool(studies), found)
            if page and convergence and found.z:
                errors = ja.convergence(
                    *contract, points=points, replications=chosen["replications"], **options
                )
            studies.append(report.Study(found, errors))
    save_plot(_Plots([x.check for x in studies]), plot)
    if page:
        progress.report(f"writing {page}")
        command = _command(
            trade, page, studies, key, convergence, sticky=sticky, encoding=encoding, **sizes
        )
        write_whole(
            page, report.page(trade.name, contract, studies, key, command).encode(errors="replace")
        )
    return 0 if all(x.check.agrees for x in studies) else 1


class _Plots(NamedTuple):
    """Some checks, which are drawn one above the other."""

    checks: list[ja.CrossCheck]

    def plot(self) -> Any:
        figure = extras.require("matplotlib.figure", "plot").Figure(
            (8, 4.5 * len(self.checks)), layout="constrained"
        )
        for check, axes in zip(
            self.checks, figure.subplots(len(self.checks), squeeze=False).flat, strict=True
        ):
            check.plot(axes)
        return figure


def _command(
    trade: Path,
    page: Path,
    studies: list[report.Study],
    key: Any,
    convergence: bool,
    **options: Any,
) -> str:
    """The command for the same report, with its seed and precision spelled out."""
    high, low = map(int, jax.random.key_data(key))
    words = ["jaxasian", "check", str(trade), *(f"--greek={x.check.greek}" for x in studies)]
    words += [
        f"--{name}={value}" for name, value in given(**options, seed=high << 32 | low).items()
    ]
    words += ["--float64" if jax.enable_x64.value else "--float32", f"--report={page}"]
    return shlex.join(words + ["--no-convergence"] * (not convergence))
