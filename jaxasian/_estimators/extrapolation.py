"""Estimating a quantity of a stepped problem together with the bias of its steps."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.autodiff import differentiated_as
from jaxasian._base.pytree import evolve
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Sample
from jaxasian._estimators.quantities import Build, Price
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift


def replicate(job: Job, build: Build, spots: Array, draws: Draw) -> Sample:
    """Estimate the job's quantity under both rules of extrapolation, and compare the two.

    A rule only weighs the results of the grids, so under `vmap` the two share all paths.
    """

    def by_rule(rule: Any) -> Sample:
        def ruled(shift: Shift) -> Problem:
            return evolve(build(shift), rule=rule)

        return job.quantity.replicate(job.method, ruled, spots, draws)

    def price(problem: Problem, draws: Draw, rule: Any) -> Sample:
        return job.method.replicate(evolve(problem, rule=rule), draws)

    def together(*arguments: Any) -> Sample:
        return _compare(*_both(partial(price, *arguments)))

    def apart(*arguments: Any) -> Sample:
        # The error needs no derivative, and is not even computed if only the value is used.
        return _compare(price(*arguments, 0), price(*lax.stop_gradient(arguments), 1))

    if isinstance(job.quantity, Price):
        return differentiated_as(together, apart, build(Shift()), draws)
    return _compare(*_both(by_rule))


def _both(by_rule: Any) -> list[Sample]:
    samples = jax.vmap(by_rule)(jnp.arange(2))
    return [jax.tree.map(lambda x, rule=rule: x[rule], samples) for rule in range(2)]


def _compare(best: Sample, other: Sample) -> Sample:
    return best._replace(
        bias=lax.stop_gradient(jax.tree.map(jnp.subtract, best.value, other.value))
    )
