"""Independent estimators of the deltas, side by side."""

import itertools
import time
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax import Array

from jaxasian._base.checks import require_type
from jaxasian._base.modes import standard_modes
from jaxasian._constructions.lt import LT
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.smoothness import may_kink
from jaxasian._contracts.underlyings import CashFlows, Contingent
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.fourier import Fourier
from jaxasian._estimators.markets import job_of
from jaxasian._estimators.method import Method
from jaxasian._estimators.quantities import Delta, FiniteDifference, Malliavin, Pathwise
from jaxasian._estimators.shared.contract_plan import NO_WEIGHTS
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import checked_payoff
from jaxasian._pricing.jumps import KINKED
from jaxasian._pricing.trade import estimate
from jaxasian._results.cross_check import CrossCheck
from jaxasian._results.estimate import Estimate, quantile, sampling_error
from jaxasian._samplers.sobol import Sobol

DeltaFunction = Callable[[Payoff, Market, Array], Estimate]
DEFAULT_SIMULATION = Simulation(LT(), Sobol(), 1024, 32)
_FALSE_ALARMS = 1e-3
"""The chance that a check of correct estimators reports a disagreement."""


@standard_modes()
def cross_check(
    option: Payoff,
    market: Market,
    *,
    key: Array,
    simulation: Simulation | None = None,
    estimators: Mapping[str, DeltaFunction] | None = None,
) -> CrossCheck:
    """Estimate the deltas in every way that applies to the contract, and compare the results.

    Args:
        option: The contract.
        market: The market.
        key: A JAX random key, which all estimators share.
        simulation: The method for the Malliavin, pathwise and finite-difference deltas. By default
            it is `Simulation(LT(), Sobol(), 1024, 32)`.
        estimators: More estimators of your own, by name. Each is a function of `(option, market,
            key)` that returns an `Estimate` of shape `(M,)`.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
        >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
        >>> ja.cross_check(option, market, key=key).agrees
        True
    """
    payments = checked_payoff(option, market).payments()
    terms = [payment.terms(market.assets) for _, payment in payments]
    simulation = simulation or DEFAULT_SIMULATION
    require_type("simulation", simulation, Simulation, "a Simulation")

    def by(quantity: Delta, method: Method = simulation) -> DeltaFunction:
        return lambda *args: estimate(quantity, args[0], args[1], method, args[2], None)["delta"]

    chosen = {}
    usual = [job_of(Pathwise(), None, x, market).method for x in terms]
    for name, kind in ("conditional", Conditional), ("Fourier", Fourier):
        if all(isinstance(method, kind) for method in usual):
            chosen[name] = by(Pathwise(), kind(replications=simulation.replications))
    contingent = [isinstance(x.underlying, Contingent) for x in terms]
    left_out = {}
    if any(x.digital and not own for own, x in zip(contingent, terms, strict=True)):
        left_out["pathwise"] = "a digital has no slope on any path"
    if any(contingent):
        left_out["Malliavin bare"] = "weights for conditions are always localized"
    if any(may_kink(x.underlying, len(x.times), market.assets) for x in terms):
        left_out |= dict.fromkeys(("Malliavin localized", "Malliavin bare"), KINKED)
    if any(isinstance(x.underlying, CashFlows) for x in terms):
        left_out |= dict.fromkeys(("Malliavin localized", "Malliavin bare"), NO_WEIGHTS)
    weighted = {"Malliavin localized": Malliavin(), "Malliavin bare": Malliavin(0.0)}
    for name, quantity in {"pathwise": Pathwise(), **weighted}.items():
        if name not in left_out:
            chosen[name] = by(quantity)
    chosen["finite differences"] = by(FiniteDifference())

    estimates, seconds, spots = {}, {}, np.size(market.spots)
    for name, estimator in (chosen | dict(estimators or {})).items():
        for _ in range(2):  # The first call compiles.
            start = time.perf_counter()
            estimates[name] = jax.block_until_ready(estimator(option, market, key))
            seconds[name] = time.perf_counter() - start
        if not isinstance(estimates[name], Estimate) or estimates[name].value.size != spots:
            raise ValueError(
                f"estimators[{name!r}] must return an Estimate with one delta an asset"
            )
    pairs = list(itertools.combinations(estimates, 2))
    tail = _FALSE_ALARMS / (2 * len(pairs) * spots)
    threshold = quantile(1 - 2 * tail, simulation.replications)
    z = {(a, b): _z_scores(estimates[a], estimates[b]) for a, b in pairs}
    return CrossCheck(estimates, seconds, z, threshold, left_out)


def _z_scores(a: Estimate, b: Estimate) -> np.ndarray:
    """Divide a difference by its error, pairing the replications to allow for shared paths."""
    if a.samples is None or b.samples is None or a.samples.shape != b.samples.shape:
        error = np.hypot(a.stderr, b.stderr)
    else:
        noise = sampling_error(np.asarray(a.samples, np.float64) - np.asarray(b.samples))
        error = np.sqrt(noise**2 + a.floor() ** 2 + b.floor() ** 2)
    rounding = 4 * np.finfo(a.value.dtype).eps * np.maximum(abs(a.value), abs(b.value))
    return np.asarray(a.value - b.value, np.float64) / np.maximum(error + rounding, 1e-30)
