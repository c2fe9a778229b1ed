"""Pricing at most four fixings by Gauss-Hermite quadrature, with no sampling."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import hermite_e

from jaxasian._base.numerics import constant, epsilon
from jaxasian._estimators.method import Estimator
from jaxasian._estimators.reduced.problem import Reduced
from jaxasian._estimators.reduced.remainder import Components, Remainder

MOST_FIXINGS = 4
_ORDERS = {1: (20, 14), 2: (12, 9), 3: (8, 6)}
"""For each number of directions, the nodes along each in the rule and in the second rule."""
_LEAST_WEIGHT = 1e-11
"""Nodes in the corners of a grid that weigh less than this are left out."""
_SAFETY = 2.0
"""The error is this many times the difference between the two rules."""


def estimator(reduced: Reduced) -> Estimator:
    """Compute the price, and make a function that repeats it for each seed.

    Where the average can touch the strike, two rules may agree and both be wrong. The error is then
    as large as the option, as it is if exchange rates add more directions than the rules have.
    """
    components = Components.of(reduced, MOST_FIXINGS - 1)
    nodes, weights = (jnp.asarray(constant(x)) for x in _rules(len(components.shares)))
    # Each node is a set of its own, so that the two rules can be added up apart.
    remainder = Remainder.on(reduced, components, nodes[..., None], weights.sum(axis=0)[:, None])
    best, other = ((weights > 0)[..., None] * remainder.missed).sum(axis=1)
    errors = _SAFETY * abs(best - other)
    complete = components.dropped * reduced.volatility < 100 * epsilon()
    errors = jnp.where((remainder.smooth & complete) | (reduced.volatility == 0), errors, 1.0)
    sample = remainder._replace(missed=best).in_money(reduced, errors)
    return lambda draws: jax.tree.map(
        lambda x: jnp.broadcast_to(x, (len(draws.seed), *x.shape)), sample
    )


@functools.cache
def _rules(directions: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of both rules side by side, and each rule's weights on all of them."""
    nodes, weights = [], []
    for rule, order in enumerate(_ORDERS[directions]):
        points, masses = hermite_e.hermegauss(order)
        grid = np.indices([order] * directions).reshape(directions, -1)
        mass = (masses / masses.sum())[grid].prod(axis=0)
        nodes.append(points[grid[:, mass > _LEAST_WEIGHT]])
        weights.append(np.outer(np.arange(2) == rule, mass[mass > _LEAST_WEIGHT]))
    return np.hstack(nodes), np.hstack(weights)
