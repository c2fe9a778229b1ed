"""What stays put when a spot moves, for any market."""

from typing import Any

from jaxasian._base.checks import require_type
from jaxasian._base.pytree import evolve, record
from jaxasian._dynamics.smiles import Smiles
from jaxasian._dynamics.sticky_strike import StickyStrikes
from jaxasian._dynamics.two_factor import TwoFactor
from jaxasian._markets.composed import Composed
from jaxasian._markets.market import Market, of_the_market
from jaxasian._markets.multi_currency import MultiCurrency


def sticking(market: Market, sticky: str | None) -> Market:
    """The market as the argument `sticky` has it answer a move of its spots."""
    if sticky is None:
        return market
    if not isinstance(sticky, str) or sticky != "strike":
        raise ValueError(
            f"sticky is {sticky!r}: give 'strike', or None to hold a smile's parameters"
        )
    require_type("market", market, Market, "a market, such as BlackScholes")
    if isinstance(market, MultiCurrency):
        copy = evolve(market, market=sticking(market.market, sticky))
        vars(copy).update(checked=market.checked)
        return copy
    dynamics = market.dynamics if isinstance(market, Composed) else None
    if isinstance(dynamics, Smiles):
        return StickyStrikeMarket(market)
    if market.is_lognormal() and not (isinstance(dynamics, TwoFactor) and dynamics.has_smiles()):
        return market  # All strikes have one volatility.
    raise ValueError(
        f"sticky is 'strike', but the smile of this {type(market).__name__} comes from its "
        "dynamics, and cannot stay with the strikes: leave sticky out, or fit a LocalVolatility"
    )


@record
class StickyStrikeMarket(Composed):
    """A `market` with smiles, whose implied volatilities stay with their strikes."""

    market: Any

    forwards, rate, dividend, correlation = map(
        of_the_market, ("forwards", "rate", "dividend", "correlation")
    )
    checked, checks, contract_checks, asset_labels = map(
        of_the_market, ("checked", "checks", "contract_checks", "asset_labels")
    )
    shares_paths, splits_by_asset, same_forwards, needs_quadrature = map(
        of_the_market, ("shares_paths", "splits_by_asset", "same_forwards", "needs_quadrature")
    )

    @property
    def dynamics(self) -> StickyStrikes:
        return StickyStrikes(self.market.dynamics)
