"""Fitting any model to a chain: screening the quotes, solving, and judging the result."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxasian._base import host
from jaxasian._base.array_labels import attach
from jaxasian._base.autodiff import only_in_derivatives
from jaxasian._base.compilation import UNOPTIMIZED, quick_jit
from jaxasian._base.labels import meaningful, split
from jaxasian._base.notices import warn
from jaxasian._base.progress import progress_line
from jaxasian._base.pytree import is_traced
from jaxasian._calibration import least_squares, smile_solver
from jaxasian._calibration.arbitrage import arbitrages
from jaxasian._calibration.chain import Chain
from jaxasian._calibration.least_squares import State
from jaxasian._calibration.objective import Objective
from jaxasian._calibration.screening import noise_variances, screen
from jaxasian._results.verdicts import Failure, Reason

_BAD_MISS = 0.1
"""Within a standard deviation of the money, a residual of this share of the volatility is bad."""
_MOST_KEPT = 0.25
"""A fit fails if this share of the quotes that it kept have bad residuals."""
_MOST_OF_ALL = 0.4
"""It also fails if this share of all the quotes do, which is too many to be stale."""


class Fitted(NamedTuple):
    """A model, each quote's miss, mark of arbitrage and `Reason`, and any `Failure`, all padded.

    The `uncertainty` is the standard error of each entry of the table that was fitted.
    """

    model: Any
    misses: Array
    arbitrage: Array
    reasons: Array
    failure: Array
    uncertainty: Array

    def explanation(self, function: str) -> str:
        """Warn if the fit is known to have failed, and say why. Otherwise return nothing."""
        why = "" if is_traced(self.failure) else Failure(int(self.failure)).explanation()
        if why:
            warn(f"{function} failed: {why}")
        return why

    def fields(self, quotes: dict[str, Array]) -> dict[str, Any]:
        """The fields that the results of all fits share, given the vectors that were read."""
        misses, arbitrage, reasons = (first(len(quotes["strikes"]), x) for x in self[1:4])
        labels = (meaningful(split("", quotes["strikes"]).labels(0)),)
        return {name: quotes[name] for name in ("expiries", "strikes", "implied_vols")} | {
            "forwards": quotes["forwards"],
            "residuals": attach(misses, labels),
            "converged": self.failure == Failure.NONE,
            "arbitrage": arbitrage,
            "reason_codes": reasons,
            "failure_code": self.failure,
        }


def fit(objective_of: Partial, chain: Chain, progress: bool | None) -> Fitted:
    """Fit a chain, given the function from it, its kept quotes and their noise to an `Objective`.

    If anything is traced, the model and the misses can be differentiated once, and the model of a
    failed fit is NaN.
    """
    fixed = lax.stop_gradient((objective_of, chain))
    with progress_line(False if is_traced(fixed) else progress) as show:
        show("preparing the fit")
        if host.can_run(fixed):
            host.compile_ahead(partial(_one_step, *fixed))
        reasons, consistent = screen(fixed[1])
        objective, start = _prepare(*fixed, reasons)
        state = least_squares.solve(
            start,
            partial(smile_solver.step, objective),
            smile_solver.MAX_STEPS,
            lambda x: show(f"step {x.steps}: {x.memory.distance:.1e} errors from the best fit"),
        )
        found = _judge(objective, reasons, consistent, state)
    if is_traced((objective_of, chain)):
        return _differentiable(objective_of, chain, state.point, found)
    return found


def _one_step(objective_of: Partial, chain: Chain) -> Fitted:
    """Call each program of a fit once."""
    reasons, consistent = screen(chain)
    objective, start = _prepare(objective_of, chain, reasons)
    return _judge(objective, reasons, consistent, smile_solver.step(objective, start))


def first(count: int, rows: Any) -> Array:
    """Cut off the padding, in NumPy if possible, where a new length compiles nothing."""
    return rows[:count] if is_traced(rows) else jax.device_put(np.asarray(rows)[:count])


def _objective(objective_of: Partial, chain: Chain, reasons: Array) -> Objective:
    screened = (reasons == Reason.KEPT) | (reasons == Reason.OUT_OF_REACH)
    return objective_of(chain, screened, noise_variances(chain, screened))


@partial(quick_jit, options=UNOPTIMIZED)
def _prepare(objective_of: Partial, chain: Chain, reasons: Array) -> tuple[Objective, State]:
    objective = _objective(objective_of, chain, reasons)
    return objective, smile_solver.start(objective, reasons == Reason.KEPT)


@partial(quick_jit, options=UNOPTIMIZED)
def _judge(objective: Objective, reasons: Array, consistent: Array, state: State) -> Fitted:
    """Complete each quote's `Reason`, mark the arbitrages, and find any `Failure`."""
    chain, point = objective.chain, state.point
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
    model = objective.model(point.table)
    uncertainty = jnp.linalg.norm(point.whitening, axis=0)
    return Fitted(model, point.misses, arbitrages(chain, priced), reasons, failure, uncertainty)


@jax.jit
def _differentiable(
    objective_of: Partial, chain: Chain, point: smile_solver.Iterate, found: Fitted
) -> Fitted:
    objective, zeros = _objective(objective_of, chain, found.reasons), jnp.zeros_like(point.table)
    table = point.table + only_in_derivatives(smile_solver.response, zeros, point, objective)
    valid = jnp.where(found.failure == Failure.NONE, 1.0, jnp.nan)
    return found._replace(model=objective.model(valid * table), misses=objective.misses(table)[0])
