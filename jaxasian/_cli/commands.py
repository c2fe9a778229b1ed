"""The group of commands, and those that work on one trade."""

from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import jaxasian as ja
from jaxasian._cli import output
from jaxasian._cli.books import book, ladder, smile_risk
from jaxasian._cli.check import check
from jaxasian._cli.fit import fit
from jaxasian._cli.note import note
from jaxasian._cli.options import (
    FILE,
    POSITIVE,
    common,
    given,
    read_trade,
    sized_method,
    sticky_option,
)
from jaxasian._cli.risk import explain, hedge, scenarios
from jaxasian._files.text import located

_CONSTRUCTIONS: dict[str, Any] = {
    "cholesky": ja.Cholesky,
    "pca": ja.PCA,
    "lt": ja.LT,
    "kpa": ja.KPA,
    "bridge": ja.BrownianBridge,
}
_SAMPLERS = {"sobol": ja.Sobol, "lhs": ja.LatinHypercube, "mc": ja.MonteCarlo}


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="jaxasian")
def commands() -> None:
    """Price Asian basket options."""


@commands.command()
@click.argument("trade", type=FILE)
@click.option("--greeks", is_flag=True, help="Print all the Greeks, not only the deltas.")
@click.option(
    "--atol",
    type=POSITIVE,
    help="Add paths until the half-width of the price's 95% interval is at most this.",
)
@click.option("--rtol", type=POSITIVE, help="The same as --atol, but as a share of the price.")
@click.option(
    "--method",
    type=click.Choice(["conditional", *_CONSTRUCTIONS], case_sensitive=False),
    default="conditional",
    help="Use the fast conditional method where the market allows it, or plain simulation with "
    "this construction.",
)
@click.option(
    "--sampler",
    type=click.Choice(list(_SAMPLERS)),
    help="The points for plain simulation: Sobol (the default), Latin hypercube or Monte Carlo.",
)
@click.option("--by-period", is_flag=True, help="Also print each period or leg of a strip.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON at full precision.")
@sticky_option
@common
def price(
    trade: Path,
    greeks: bool,
    atol: float | None,
    rtol: float | None,
    method: str,
    sampler: str | None,
    by_period: bool,
    as_json: bool,
    sticky: str | None,
    key: jax.Array,
    encoding: str | None,
    **sizes: int | None,
) -> int:
    """Print the price and the deltas of the trade in a TOML file."""
    chosen: Any
    if method != "conditional":
        parts = _CONSTRUCTIONS[method](), _SAMPLERS[sampler or "sobol"]()
        chosen = ja.Simulation(*parts, **given(**sizes))
    elif sampler is None:
        chosen = None
    else:
        raise click.UsageError("--sampler applies to plain simulation: add --method lt, say")
    option, market = read_trade(trade, encoding)
    with located(trade):
        chosen = chosen or sized_method(market, [option], sizes)
        if greeks:
            estimates = dict(vars(ja.greeks(option, market, chosen, key=key, sticky=sticky)))
        else:
            value, delta = ja.price_and_delta(option, market, chosen, key=key, sticky=sticky)
            estimates = {"delta": delta, "price": value}
        if atol or rtol:
            estimates["price"] = ja.price(option, market, chosen, key=key, atol=atol, rtol=rtol)
        if not all(np.isfinite([x.value, x.stderr]).all() for x in estimates.values()):
            raise ValueError(
                "the result is not finite: check the sizes of the rates and volatilities"
            )
        if by_period:
            if not isinstance(option, ja.Strip):
                raise ValueError("--by-period needs a strip, with no barrier on the whole")
            legs = ja.price_book(option, market, chosen, key=key, sticky=sticky)
            periods = legs.totals_by("trade")
            estimates["periods"] = periods.price
    if by_period and not as_json:
        del estimates["periods"]
        output.show(output.by_row(periods, "period"), "")
    if as_json:
        output.show_json(market.names or (), estimates)
    elif greeks:
        output.show(ja.Greeks(**estimates))
    else:
        output.show(f"price  {estimates['price']}", estimates["delta"].table("asset", "delta"))
    if not estimates["price"].converged:
        output.complain("error", f"{trade}: {output.why_unconverged(atol, rtol)}")
    return 0 if estimates["price"].converged else 1


for command in (note, check, book, ladder, scenarios, explain, hedge, smile_risk, fit):
    commands.add_command(command)
