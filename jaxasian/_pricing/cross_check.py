"""Independent estimators of a Greek, side by side."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import require_one_of, require_type
from jaxasian._base.modes import standard_modes
from jaxasian._base.progress import progress_line
from jaxasian._contracts.payoff import Payoff
from jaxasian._estimators.greeks import FIELDS
from jaxasian._estimators.shared.contract_summary import ROUNDINGS
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets.market import Market
from jaxasian._markets.sticky import sticking
from jaxasian._pricing.estimators import Subject, compile_together, require_concrete, timed
from jaxasian._results.cross_check import CrossCheck
from jaxasian._results.estimate import Estimate, quantile, sampling_error
from jaxasian._results.greeks import distinct_entries

GreekFunction = Callable[[Payoff, Market, Array], Estimate]
_FALSE_ALARMS = 1e-3
"""The chance that a check of correct estimators reports a disagreement."""
_FAR_TAIL = 20.0
"""An unseen path lies some four deviations out, where a gamma or a vega is about this many times
larger beside the price than an error bar assumes."""
_NOT_FINITE = "it has no finite result on this market"


@standard_modes()
def cross_check(
    option: Payoff,
    market: Market,
    *,
    key: Array,
    simulation: Simulation | None = None,
    estimators: Mapping[str, GreekFunction] | None = None,
    greek: str = "delta",
    sticky: str | None = None,
    progress: bool | None = None,
) -> CrossCheck:
    """Compare a Greek that `greeks` reports with every independent estimator that applies.

    These are pathwise derivatives, Malliavin weights with and without localization, finite
    differences on common paths, and likelihood ratios. The last two serve every contract.

    Args:
        option: The contract.
        market: The market.
        key: A JAX random key, which all estimators share.
        simulation: The method of the independent estimators. By default it is `Simulation(LT(),
            Sobol(), 1024, 32)`, with up to 8,192 points for a gamma or a payoff that jumps, and
            with principal components for a contract with conditions.
        estimators: More estimators of your own, by name. Each is a function of `(option, market,
            key)` that returns an `Estimate` of the shape that the Greek has in `greeks`.
        greek: `"delta"`, `"gamma"`, `"vega"`, `"rho"`, `"theta"`, `"correlation"` or `"dividend"`.
        sticky: What stays put when a spot moves, as in `delta`.
        progress: Whether to show a line of progress. By default there is one on a terminal.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
        >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
        >>> ja.cross_check(option, market, key=key).agrees
        True
    """
    require_one_of("greek", greek, tuple(FIELDS))
    require_type("simulation", simulation, Simulation | None, "a Simulation")
    require_concrete("cross_check", option, market, key)
    moving = sticking(market, sticky)
    subject = Subject.of(greek, option, moving)
    independent = subject.independent(simulation or subject.default_simulation())
    calls = {
        x: partial(y.run, option, moving, key)
        for x, y in (subject.reported() | independent).items()
    }
    estimates, seconds, left_out = {}, {}, subject.left_out()
    with progress_line(progress) as show:
        show(f"compiling the estimators of {greek}")
        compile_together(calls.values())
        for name, call in calls.items():
            show(f"estimating {greek}: {name}")
            estimates[name], seconds[name] = timed(call)
        reported = next(iter(estimates.values()))
        for name in independent:
            if _is_finite(reported) and not _is_finite(estimates[name]):
                del estimates[name], seconds[name]
                left_out[name] = _NOT_FINITE
        for name, function in (estimators or {}).items():
            show(f"estimating {greek}: {name}")
            found, seconds[name] = timed(partial(function, option, market, key))
            estimates[name] = _shaped_like(reported, found, name, greek)
    z = {
        (a, b): _z_scores(estimates[a], estimates[b])
        for a, b in itertools.combinations(estimates, 2)
    }
    comparisons = max(1, len(z) * len(distinct_entries(greek, reported)))
    replications = min(np.shape(x.samples)[-1] for x in estimates.values() if x.samples is not None)
    threshold = quantile(1 - _FALSE_ALARMS / comparisons, replications)
    return CrossCheck(estimates, seconds, z, threshold, left_out, greek)


def _is_finite(estimate: Estimate) -> bool:
    return bool(np.isfinite([estimate.value, estimate.stderr]).all())


def _shaped_like(reported: Estimate, found: Any, name: str, greek: str) -> Estimate:
    """Check the result of a user's estimator, and give it the axes of the reported one."""
    shape = np.shape(reported.value)
    if not isinstance(found, Estimate) or np.size(found.value) != np.size(reported.value):
        raise ValueError(
            f"estimators[{name!r}] must return an Estimate of shape {shape}, as the {greek} of "
            "greeks has"
        )
    value, stderr = (jnp.asarray(x, float) for x in np.broadcast_arrays(found.value, found.stderr))
    samples = None if found.samples is None else jnp.reshape(found.samples, (*shape, -1))
    return Estimate(value.reshape(shape), stderr.reshape(shape), found.converged, samples)


def _z_scores(a: Estimate, b: Estimate) -> np.ndarray:
    """Divide a difference by its error, pairing the replications to allow for shared paths."""
    gap = np.asarray(a.value, np.float64) - np.asarray(b.value)
    left, right = (None if x.samples is None else np.asarray(x.samples, np.float64) for x in (a, b))
    if left is not None and right is not None and left.shape == right.shape:
        variance = _sampling_variance(left - right, -gap)
    else:
        variance = _sampling_variance(left, -gap) + _sampling_variance(right, gap)
    size = max(np.abs(np.nan_to_num(x.value)).max() for x in (a, b))
    rounding = ROUNDINGS * np.finfo(a.value.dtype).eps * size
    error = np.sqrt(variance + _floor(a) ** 2 + _floor(b) ** 2) + rounding
    return gap / np.maximum(error, 1e-30)


def _sampling_variance(samples: np.ndarray | None, shortfall: np.ndarray) -> Any:
    """The variance that the mean of some samples would have if their true mean were so much higher.

    Where a few rare paths carry a Greek, samples that have too few of them also scatter too little.
    The ratio of the third moment to the second is then about what one such path adds.
    """
    if samples is None:
        return 0.0
    centred = samples - samples.mean(axis=-1, keepdims=True)
    one_path = (centred**3).sum(axis=-1) / np.maximum((centred**2).sum(axis=-1), 1e-300)
    return sampling_error(samples) ** 2 + np.maximum(one_path * shortfall, 0) / samples.shape[-1]


def _floor(estimate: Estimate) -> np.ndarray:
    """The error beyond the sampling error. It is larger if many replications saw nothing at all."""
    if estimate.samples is None:
        return np.asarray(estimate.stderr, np.float64)
    ordered = np.sort(np.asarray(estimate.samples))
    quarter = max(1, ordered.shape[-1] // 4)
    tied = (ordered[..., quarter:] == ordered[..., :-quarter]).any(axis=-1)
    return estimate.floor() * np.where(tied, _FAR_TAIL, 1.0)
