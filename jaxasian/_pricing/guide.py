"""Cheap approximations of the price. They guide sampling and size errors, and are no answer."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.numerics import einsum, matmul, normal_cdf, normal_pdf
from jaxasian._base.pytree import evolve
from jaxasian._contracts.contracts import Terms
from jaxasian._contracts.underlyings import Geometric
from jaxasian._estimators import closed_form
from jaxasian._estimators.closed_form import covariance_of
from jaxasian._markets.black_scholes import Shift, View
from jaxasian._markets.mixture import Mixture
from jaxasian._problems.problem import Problem, reduce


def approximate(problem: Problem) -> Array:
    """The price if the underlying were linear in the log prices."""
    _, exposures = problem.exposures()
    return _bachelier(problem, covariance_of(exposures, problem.increments, exposures).sum())


def on_combinations(
    terms: Terms, mixture: Mixture, assets: Array | None, picks: Array, weights: Array
) -> Callable[[Shift], Array]:
    """A weighted sum of approximate prices, one for each row of the assets' picks of scenario.

    The variance is a quadratic form in the picks, so thousands of rows cost little.
    """
    base, markets = mixture.markets[0], mixture.markets
    chosen = jax.nn.one_hot(picks if assets is None else picks[:, assets], len(markets))

    def price(shift: Shift) -> Array:
        view = View(shift, assets)
        problem = reduce(terms, base, view)
        increments = [
            [evolve(base, vol=row.vol)._increments(terms.times, view, column) for column in markets]
            for row in markets
        ]

        def variance(exposures: Array) -> Array:
            blocks = [[covariance_of(exposures, x, exposures) for x in row] for row in increments]
            return einsum("pas,stab,pbt->p", chosen, jnp.array(blocks), chosen)

        if not isinstance(problem.underlying, Geometric):
            return matmul(weights, _bachelier(problem, variance(problem.exposures()[1])))
        powers = problem.underlying.weights
        drags = jnp.array([closed_form.drag(powers, row[s]) for s, row in enumerate(increments)])
        payoffs = closed_form.black(problem, variance(powers), einsum("pas,sa->p", chosen, drags))
        return problem.discount * matmul(weights, payoffs.value)

    return price


def _bachelier(problem: Problem, variance: Array) -> Array:
    excess = problem.sign * (problem.underlying(problem.forwards) - problem.strike)
    size = closed_form.scales(problem)[0] + abs(lax.stop_gradient(problem.strike))
    size = jnp.where(size > 0, size, 1.0)
    deviation = jnp.sqrt(variance / size**2 + 1e-7)
    d = excess / size / deviation
    if problem.digital:
        return problem.discount * normal_cdf(d)
    return problem.discount * (excess * normal_cdf(d) + size * deviation * normal_pdf(d))
