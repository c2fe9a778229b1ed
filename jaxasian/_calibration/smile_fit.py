"""Fitting a local volatility to the implied volatilities of European options."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.array_labels import attach
from jaxasian._base.autodiff import only_in_derivatives
from jaxasian._base.checks import Numbers
from jaxasian._base.compilation import quick_jit
from jaxasian._base.labels import meaningful, split
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.notices import warn
from jaxasian._base.progress import progress_line
from jaxasian._base.pytree import assemble, is_traced
from jaxasian._calibration import least_squares, smile_solver
from jaxasian._calibration.arbitrage import arbitrages
from jaxasian._calibration.chain import Chain, read_chain
from jaxasian._calibration.least_squares import State
from jaxasian._calibration.screening import noise_variances, screen
from jaxasian._calibration.smile_objective import Objective
from jaxasian._results.smile_fit import SmileFit
from jaxasian._results.verdicts import Failure, Reason
from jaxasian._smiles.spline_smile import FailedSmile, SplineSmile

_BAD_MISS, _MOST_KEPT, _MOST_OF_ALL = 0.1, 0.25, 0.4
"""Within a standard deviation of the money, a miss is bad if it is the first share of the
volatility. A fit fails if it misses so the second share of the quotes that it kept, or the third
share of them all, which is too many to be stale."""


@standard_modes()
@expecting_non_finite()
def fit_smile(
    expiries: Numbers,
    strikes: Numbers,
    implied_vols: Numbers,
    forwards: Numbers,
    *,
    weights: Numbers | None = None,
    spreads: Numbers | None = None,
    progress: bool | None = None,
) -> SmileFit:
    """Fit a smile with no arbitrage to the implied volatilities of `Q` European options.

    Placeholders, stale quotes and wings at one tick are set aside, and the result names them. The
    rest are fitted by least squares, as closely as their noise and their spreads warrant. What is
    fitted is a smooth and positive local volatility, so quotes with a small arbitrage get the
    nearest surface without one. Beyond the quoted strikes the local volatility levels off, and
    beyond the last expiry it stays as it is. The result can be differentiated once in the quotes,
    so that `jax.grad` of a price gives its vega to each of them.

    A fit that fails gives a warning, and no market accepts its smile. Under `jit` the smile is NaN.

    Args:
        expiries: Each quote's expiry in years, of shape `(Q,)`. Quotes may come in any order, and
            expiries may have different strikes. This argument alone cannot be traced.
        strikes: Each quote's strike.
        implied_vols: Each quote's Black volatility, so 0.2 for 20%.
        forwards: The forward at each quote's expiry, or one number for all.
        weights: Each quote's relative weight, by default 1. A weight of 0 leaves it out of the fit.
        spreads: Each quote's ask less its bid, in volatility. A wide market counts for less.
        progress: Whether to show each step on standard error. By default they are shown on a
            terminal.

    Example:
        >>> import jaxasian as ja
        >>> fit = ja.fit_smile([1, 1, 1], [80, 100, 120], [0.24, 0.2, 0.18], forwards=100)
        >>> print(fit.converged, f"{fit.smile.implied_vol(1.0, 0.0):.3f}")
        True 0.200
    """
    given = {"expiries": expiries, "strikes": strikes, "implied_vols": implied_vols}
    given |= {"forwards": forwards, "weights": 1.0 if weights is None else weights}
    chain, vectors = read_chain(given | {"spreads": 0.0 if spreads is None else spreads})
    fixed, count = lax.stop_gradient(chain), len(vectors["strikes"])
    with progress_line(False if is_traced(fixed) else progress) as show:
        show(f"screening {count:,} quotes")
        reasons, consistent = screen(fixed)
        objective, first = _prepare(fixed, reasons)
        show("preparing the fit")
        state = least_squares.solve(
            first,
            partial(smile_solver.step, objective),
            smile_solver.MAX_STEPS,
            lambda x: show(f"step {x.steps}: {x.memory.distance:.1e} errors from the best fit"),
        )
        reasons, arbitrage, failure = _judge(fixed, reasons, consistent, state)

    smile, misses = objective.smile(state.point.table), state.point.misses
    if is_traced(chain):
        smile, misses = _differentiable(chain, state.point, reasons, failure)
    periods = len(np.unique(np.asarray(vectors["expiries"])))
    smile = jax.tree.map(partial(_first, periods), smile)
    if not is_traced(failure) and failure:
        why = Failure(int(failure)).explanation()
        warn(f"fit_smile failed: {why}")
        smile = assemble(FailedSmile, **vars(smile), explanation=why)
    misses, arbitrage, reasons = (_first(count, x) for x in (misses, arbitrage, reasons))
    labels = (meaningful(split("", vectors["strikes"]).labels(0)),)
    del vectors["weights"], vectors["spreads"]
    vectors |= {"reason_codes": reasons, "failure_code": failure}
    return SmileFit(smile, attach(misses, labels), failure == Failure.NONE, arbitrage, **vectors)


def _objective(chain: Chain, reasons: Array) -> Objective:
    screened = (reasons == Reason.KEPT) | (reasons == Reason.OUT_OF_REACH)
    return Objective.of(chain, screened, noise_variances(chain, screened))


@quick_jit
def _prepare(chain: Chain, reasons: Array) -> tuple[Objective, State]:
    objective = _objective(chain, reasons)
    return objective, smile_solver.start(objective, reasons == Reason.KEPT)


@quick_jit
def _judge(chain: Chain, reasons: Array, consistent: Array, state: State) -> tuple[Array, ...]:
    """Complete each quote's `Reason`, mark the arbitrages, and find any `Failure`."""
    point = state.point
    reasons = jnp.where((reasons == Reason.KEPT) & ~point.kept, Reason.OUT_OF_REACH, reasons)
    priced = (reasons != Reason.NO_WEIGHT) & (reasons != Reason.PLACEHOLDER)
    fitted = chain._replace(vols=chain.vols + point.misses)
    near = priced & (reasons != Reason.CALENDAR) & (abs(fitted.distances()) < 1)
    missed = near & (abs(point.misses) > _BAD_MISS * chain.vols + chain.spreads / 2)
    scattered = (missed & point.kept).sum() > _MOST_KEPT * (near & point.kept).sum()
    scattered |= missed.sum() > jnp.maximum(_MOST_OF_ALL * near.sum(), 2)
    failure = jnp.select(
        [~point.kept.any(), ~consistent, scattered, ~state.converged],
        [Failure.NO_QUOTES, Failure.CALENDAR, Failure.SCATTER, Failure.SOLVER],
        Failure.NONE,
    )
    return reasons, arbitrages(chain, priced), failure


@jax.jit
def _differentiable(
    chain: Chain, point: smile_solver.Iterate, reasons: Array, failure: Array
) -> tuple[SplineSmile, Array]:
    """The smile and the misses as functions of the quotes. The smile of a failed fit is NaN."""
    objective, zeros = _objective(chain, reasons), jnp.zeros_like(point.table)
    table = point.table + only_in_derivatives(smile_solver.response, zeros, point, objective)
    valid = jnp.where(failure == Failure.NONE, 1.0, jnp.nan)
    return objective.smile(valid * table), objective.misses(table)[0]


def _first(count: int, rows: Any) -> Array:
    """Cut off the padding, in NumPy if possible, where a new length compiles nothing."""
    return rows[:count] if is_traced(rows) else jax.device_put(np.asarray(rows)[:count])
