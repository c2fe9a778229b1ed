"""The method for a European or a geometric average on one asset whose law is known."""

import jax.numpy as jnp

from jaxasian._base.pytree import choice
from jaxasian._estimators.method import Draw, Method, Sample
from jaxasian._problems.problem import Problem
from jaxasian._problems.stepped import Stepped


@choice
class Fourier(Method):
    """Fourier inversion. All replications are the same, and its error is their floor."""

    replications: int
    points: int = 1

    def prepare(self, problem: Problem) -> Sample:
        assert isinstance(problem, Stepped)
        value, errors = problem.geometric_option().option.expected(digital=problem.digital)
        # A moment that explodes makes a call infinite.
        value = jnp.where(jnp.isfinite(value), value, jnp.nan)
        return Sample(problem.discount * value, problem.discount * errors)

    def sample(self, plan: Sample, draw: Draw) -> Sample:
        return plan if draw.for_gamma else Sample(plan.value, plan.floor[0])
