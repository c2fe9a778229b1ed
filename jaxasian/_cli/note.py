"""The command that answers a structurer's questions about one note."""

from pathlib import Path
from typing import Any

import click
import jax

import jaxasian as ja
from jaxasian._cli import output
from jaxasian._cli.options import (
    FILE,
    common,
    number,
    prepare_plot,
    read_trade,
    save_plot,
    sized_method,
)
from jaxasian._files.text import located

_MOST_SHARE = 2.0
"""A larger share of the notional is a percentage without its sign."""
_LABELS = {
    "price": "price",
    "fair_coupon": "fair coupon of each date",
    "fair_participation": "fair participation",
}


@click.command()
@click.argument("trade", type=FILE)
@click.option(
    "--par",
    type=number,
    default="100%",
    metavar="SHARE",
    help="What the note should be worth, as a share of its notional.",
)
@click.option(
    "--protection",
    type=number,
    default="100%",
    metavar="SHARE",
    help="The share of the notional that a note on an option repays in any case.",
)
@click.option("--plot", type=FILE, help="Save a plot of the cash flows to this image file.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON at full precision.")
@common
def note(
    trade: Path,
    par: float,
    protection: float,
    plot: Path | None,
    as_json: bool,
    key: jax.Array,
    encoding: str | None,
    **sizes: int | None,
) -> int:
    """Print a note's price, its expected cash flows and life, and what makes it worth par.

    That is the coupon of each date for an autocallable, and the participation for an option.
    """
    for name, share in ("--par", par), ("--protection", protection):
        if not 0 <= share <= _MOST_SHARE:
            raise click.BadParameter(f"give a share such as 98%, not {share:g}", param_hint=name)
    prepare_plot(plot, trade)
    option, market = read_trade(trade, encoding)
    unit = (
        option.options[0] if isinstance(option, ja.Strip) and len(option.options) == 1 else option
    )
    redeemable, flows = isinstance(unit, ja.Autocallable | ja.TargetRedemption), None
    with located(trade):
        if plot and not redeemable:
            raise ValueError("--plot needs an autocallable or a target redemption")
        method = sized_method(market, [option], sizes)
        found: dict[str, Any] = {"price": ja.price(option, market, method, key=key)}
        if redeemable:
            flows = ja.cash_flows(option, market, method, key=key)
        else:
            terms: dict[str, Any] = {"key": key, "par": par, "protection": protection}
            found["fair_participation"] = ja.fair_participation(unit, market, method, **terms)
        if isinstance(unit, ja.Autocallable) and unit.ended_at() == float("inf"):
            found["fair_coupon"] = ja.fair_coupon(unit, market, method, key=key, par=par)
    if as_json:
        output.show_json(market.names or (), found | (_by_date(flows) if flows else {}))
    else:
        lines = (f"{_LABELS[name]}  {estimate}" for name, estimate in found.items())
        output.show(*lines, *[flows] * redeemable)
    save_plot(flows, plot)
    if not found["price"].converged:
        output.complain("error", f"{trade}: {output.why_unconverged()}")
    return 0 if found["price"].converged else 1


def _by_date(flows: ja.ExpectedCashFlows) -> dict[str, ja.Estimate]:
    times: Any = tuple(flows.times.tolist())
    by_date = {"cash_flow": flows.amount, "redemption": flows.redemption}
    return {name: x.labelled(times) for name, x in by_date.items()} | {"life": flows.life}
