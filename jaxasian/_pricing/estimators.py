"""Which estimators of a Greek apply to a trade, for cross-checks and studies of convergence."""

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxasian._base import devices, host
from jaxasian._base.checks import require_one_of
from jaxasian._base.pytree import is_traced
from jaxasian._constructions.kpa import FixingsKPA
from jaxasian._constructions.lt import LT
from jaxasian._contracts.padding import used_assets
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.smoothness import may_jump, may_kink
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import CashFlows, Contingent
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.fourier import Fourier
from jaxasian._estimators.greeks import AllGreeks, SmoothedGreeks
from jaxasian._estimators.markets import job_of
from jaxasian._estimators.one_greek import PathwiseGreek, WeightedGreek
from jaxasian._estimators.quantities import Malliavin, Pathwise, Price, Quantity
from jaxasian._estimators.shared.contract_plan import NO_WEIGHTS
from jaxasian._estimators.shared.differences import Differences
from jaxasian._estimators.shared.likelihood_ratio import LikelihoodRatio
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import checked_payoff
from jaxasian._pricing.jumps import KINKED
from jaxasian._pricing.routes import Size
from jaxasian._pricing.trade import estimate
from jaxasian._results.estimate import Estimate
from jaxasian._samplers.sobol import Sobol

REPLICATIONS = 32
"""With fewer, Student's tails would make a cross-check's limit much wider."""
_POINTS = 1024
"""The default points for the slope of a continuous payoff."""
_NOISY_POINTS = 8192
"""The assets share so many points for a gamma or for a payoff that jumps, which are far noisier."""
_CHEAP_DATES = 64
"""Past this many dates, those points fall in proportion too."""
_PATHWISE, _LOCALIZED, _BARE = "pathwise", "Malliavin localized", "Malliavin bare"


class Candidate(NamedTuple):
    """One estimator of a `greek`. With no `method` it is the one that the library reports."""

    greek: str
    quantity: Quantity
    method: Simulation | None

    def run(self, option: Payoff, market: Market, key: Array, size: Size | None = None) -> Estimate:
        """Make its estimate, at any other `size` than the method's own."""
        found = estimate(self.quantity, option, market, self.method, key, None, size=size)
        return found if self.greek == "price" else found[self.greek]


class Subject(NamedTuple):
    """A `greek`, or the price, of a trade with these `payments`."""

    greek: str
    payments: list[Terms]
    market: Market

    @classmethod
    def of(cls, greek: str, option: Payoff, market: Market) -> "Subject":
        """Check a trade, and take it apart."""
        payments = checked_payoff(option, market).payments()
        return cls(greek, [payment.terms(market.assets) for _, payment in payments], market)

    def default_simulation(self) -> Simulation:
        """The method of the independent estimators, unless the user gives one."""
        points = _POINTS
        if self.greek == "gamma" or self._jumps():
            dates = sum(len(x.times) for x in self.payments)
            cost = self.market.assets * max(1, dates // _CHEAP_DATES)
            points = max(points, _NOISY_POINTS >> cost.bit_length() - 1)
        if self._has(Contingent | CashFlows):  # No one gradient suits LT.
            return Simulation(FixingsKPA(), Sobol(None), points, REPLICATIONS)
        return Simulation(LT(), Sobol(), points, REPLICATIONS)

    def reported(self) -> dict[str, Candidate]:
        """What `price` or `greeks` reports, under the name of any special method that it uses."""
        methods = {type(job_of(Price(), None, x, self.market).method) for x in self.payments}
        names = {(Conditional,): "conditional", (Fourier,): "Fourier"}
        name, quantity = ("price", Price()) if self.greek == "price" else ("greeks", AllGreeks())
        return {names.get(tuple(methods), name): Candidate(self.greek, quantity, None)}  # type: ignore[arg-type]

    def independent(self, method: Simulation) -> dict[str, Candidate]:
        """The other estimators that apply."""
        quantities, left_out = self._quantities(), self.left_out()
        return {
            name: Candidate(self.greek, quantity, method)
            for name, quantity in quantities.items()
            if name not in left_out
        }

    def left_out(self) -> dict[str, str]:
        """The reason why each of the rest does not."""
        greek, reasons, weights = self.greek, {}, (_LOCALIZED, _BARE)
        if greek == "price":
            return {}
        if greek == "correlation" and len(self.market.origin().correlation) < 2:
            return dict.fromkeys(self._quantities(), "the market has no pair of assets")
        if greek == "gamma":
            reasons[_PATHWISE] = "a payoff's second derivative is 0 on almost every path"
        elif any(x.digital and not isinstance(x.underlying, Contingent) for x in self.payments):
            reasons[_PATHWISE] = "a digital has no slope on any path"
        elif greek != "delta" and self._has(Contingent | CashFlows):
            reasons[_PATHWISE] = "a condition has no slope on any path"
        if self._has(Contingent):
            reasons[_BARE] = "weights for conditions are always localized"
            if greek == "gamma":
                reasons |= dict.fromkeys(
                    weights, "a second weight has no mean where conditions meet"
                )
        if self._any(may_kink):
            reasons |= dict.fromkeys(weights, KINKED)
        if self._has(CashFlows):
            reasons |= dict.fromkeys(weights, NO_WEIGHTS)
        return reasons

    def require_applies(self, name: Any) -> None:
        """Raise unless this is the name of an estimator that applies."""
        require_one_of("an entry of estimators", name, [*self.reported(), *self._quantities()])
        if reason := self.left_out().get(name):
            raise ValueError(f"the estimator {name!r} does not apply, since {reason}")

    def _quantities(self) -> dict[str, Quantity]:
        greek = self.greek
        if greek == "price":
            return {"simulation": Price()}
        own = PathwiseGreek(greek), WeightedGreek(greek, True), WeightedGreek(greek, False)
        if greek == "delta":  # These are the ones that `delta` offers.
            own = Pathwise(), Malliavin(), Malliavin(0.0)  # type: ignore[assignment]
        quantities: dict[str, Quantity] = dict(
            zip((_PATHWISE, _LOCALIZED, _BARE), own, strict=True)
        )
        if self._has(Contingent) and not (self._has(CashFlows) or self.market.takes_steps()):
            quantities["smoothed conditions"] = SmoothedGreeks()  # Elsewhere `greeks` uses these.
        return quantities | {
            "finite differences": Differences(greek, self._jumps(), self._used_assets()),
            "likelihood ratio": LikelihoodRatio(greek),
        }

    def _used_assets(self) -> tuple[bool, ...] | None:
        marks: list[Any] = list(map(used_assets, self.payments))
        known = self.market.splits_by_asset() and all(x is not None for x in marks)
        return tuple(np.any(marks, axis=0).tolist()) if known else None

    def _jumps(self) -> bool:
        digital = any(x.digital for x in self.payments)
        return digital or self._has(CashFlows) or self._any(may_jump)

    def _has(self, kind: Any) -> bool:
        return any(isinstance(x.underlying, kind) for x in self.payments)

    def _any(self, test: Callable[[Any, int, int], bool]) -> bool:
        return any(test(x.underlying, len(x.times), self.market.assets) for x in self.payments)


def require_concrete(name: str, *arguments: Any) -> None:
    """Raise if the function of this name is being transformed."""
    if is_traced(arguments) or devices.is_staging():
        raise ValueError(f"{name} times its estimators, so call it outside jit, vmap and grad")


def compile_together(calls: Iterable[Callable[[], Any]]) -> None:
    """Compile the programs of some calls side by side, so that their first runs can be timed."""
    with np.errstate(all="ignore"):
        host.compile_ahead(lambda: [call() for call in calls])


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result of a call, and its seconds. It is made again if it had anything to compile."""
    events: list[str] = []

    def listen(event: str, *_: Any, **__: Any) -> None:
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for _ in range(2):
            start = time.perf_counter()
            result = jax.block_until_ready(call())
            seconds = time.perf_counter() - start
            if not any("backend_compile" in x for x in events):
                break
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return result, seconds
