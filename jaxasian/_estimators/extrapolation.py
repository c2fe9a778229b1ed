"""Estimating a quantity of a stepped problem together with the bias of its steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.autodiff import differentiated_as
from jaxasian._base.pytree import evolve
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Sample
from jaxasian._estimators.quantities import Price, natural_scales
from jaxasian._estimators.reading import Reading
from jaxasian._problems.lognormal import lognormal_like
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift

STRIKES = np.array([0.0, -0.6, 0.6])
"""A price's bias is sampled at its own strike, and so many standard deviations either side."""
_LOST = 0.004
"""Steps have lost the smile once they hide a bias of this share of the underlying's deviation,
which is 1% of an option at the money."""


class HiddenBias(NamedTuple):
    """The bias that all grids share, in the price and in each Greek, and whether it is small."""

    sizes: dict[str, Array]
    small: Array

    @classmethod
    def of(cls, build: Reading) -> "HiddenBias | None":
        """Ask the problem of a rough reading, which may know of none."""
        problem = build(Shift())
        if (bias := problem.hidden_bias()) is None:
            return None
        like = lognormal_like(problem)
        unit = problem.discount * (1.0 if problem.digital else like.scales()[1])
        sizes = {name: bias * scale for name, scale in natural_scales(like, build).items()}
        sizes["scenarios"] = 2 * bias  # A profit is the difference of two prices.
        return cls(sizes, bias <= _LOST * unit)


def replicate(job: Job, build: Reading, draws: Draw) -> Sample:
    """Estimate the job's quantity under both rules of extrapolation, and compare the two.

    A rule only weighs the results of the grids, so under `vmap` the two share all paths. The last
    axis of each bias runs over the strikes at which it was sampled.
    """

    def by_rule(rule: Array) -> Sample:
        def ruled(shift: Shift) -> Problem:
            return evolve(build(shift), rule=rule)

        return job.quantity.replicate(job.method, build._replace(problem=ruled), draws)

    def price(problem: Problem, draws: Draw) -> Sample:
        def one(strike: Array, rule: Array) -> Sample:
            return job.method.replicate(evolve(problem, strike=strike, rule=rule), draws)

        strikes = problem.strike + lognormal_like(problem).scales()[1] * STRIKES.astype(
            build.spots.dtype
        )
        return _compare(jax.vmap(jax.vmap(one, (0, None), -1), (None, 0))(strikes, jnp.arange(2)))

    def price_apart(problem: Problem, draws: Draw) -> Sample:
        # The bias needs no derivative, and is not even computed if only the value is used.
        bias = price(lax.stop_gradient(problem), draws).bias
        return job.method.replicate(problem, draws)._replace(bias=bias)

    if isinstance(job.quantity, Price):
        return differentiated_as(price, price_apart, build(Shift()), draws)
    return _compare(jax.tree.map(lambda x: x[..., None], jax.vmap(by_rule)(jnp.arange(2))))


def bias_size(bias: Array) -> Array:
    """Turn the sampled biases, with replications along the first axis, into one error.

    At some strikes the two rules agree by chance, though both are biased. The lesser of the biases
    on either side still shows that.
    """
    sizes = abs(bias.mean(axis=0))
    return sizes[..., 0] if sizes.shape[-1] == 1 else jnp.maximum(sizes[0], sizes[1:].min())


def _compare(samples: Any) -> Sample:
    """Keep the first rule's result at the first strike, and the differences between the rules."""
    bias = jax.tree.map(lambda x: lax.stop_gradient(x[0] - x[1]), samples.value)
    return jax.tree.map(lambda x: x[0, ..., 0], samples)._replace(bias=bias)
