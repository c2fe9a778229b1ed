"""A lognormal average reduced to a few dozen legs and to its exact first two moments.

The controls of the conditional method need only those moments, and their mean is already a good
price. The legs serve to estimate what the controls miss. Contracts of nearly every size reduce to
the same shape, so all of them share the program that prices it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian import boomerang
from jaxasian._base.numerics import einsum, one_sign, safe_divide, safe_sqrt
from jaxasian._contracts.underlyings import Arithmetic
from jaxasian._estimators.closed_form import KnownOutcome
from jaxasian._estimators.conditional import directions
from jaxasian._estimators.conditional.controls import Controls
from jaxasian._estimators.conditional.nodes import COUNT, Nodes
from jaxasian._problems.lognormal import Lognormal

_LEGS = 60
"""Dates are merged until about this many fixings are left. Most counts of assets divide it."""
_SHARED_GROUPS = 12
"""Where many columns share few drivers, as a smile's terms do, so many groups of dates stay."""


class Slopes(NamedTuple):
    """The derivatives of a reduced problem's parts in each spot, along their first axes."""

    compression: Array
    mean: Array
    covariance: Array
    forward_excess: Array


class _Fixings(NamedTuple):
    amounts: Array
    loadings: Array
    variance: Array
    nodes: Nodes


class Reduced(NamedTuple):
    """A problem in units of `scale`, with its dates merged into `L` legs.

    Attributes:
        nodes: The nodes that stand for the loadings on the integrated direction.
        controls: The exact moments of the nodes' weights.
        compression: Each leg's amount, spread over the nodes, of shape `(nodes, L)`.
        sizes: The total size of each leg's amounts.
        covariance: The covariance of the legs' logarithms that the integrated direction leaves.
        volatility: That variance before merging, summed over the fixings by their sizes.
        scale: The total size of the amounts.
        strike_weight: The strike less any past fixings, signed like the amounts.
        rising: Whether all fixings move the average the same way along the integrated direction.
        digital: Whether the option is a digital.
        outcome: The discounting, and the exact price if nothing is uncertain.
        slopes: The derivatives in the spots, or None if no deltas are wanted.
    """

    nodes: Nodes
    controls: Controls
    compression: Array
    sizes: Array
    covariance: Array
    volatility: Array
    scale: Array
    strike_weight: Array
    rising: Array
    digital: Array
    outcome: KnownOutcome
    slopes: Slopes | None

    @classmethod
    def of(
        cls, problem: Lognormal, digital: Array, moves: Array | None = None, *, legs: bool = True
    ) -> "Reduced":
        """Reduce the call or put of a problem, or the `digital` on it.

        `moves` are the derivatives of the forwards in each spot, of shape `(spots, N, M)`. If each
        asset has a spot that moves it alone, they can be one table `(N, M)`, which is far quicker.
        Without `legs`, all dates are merged into one, and only the moments are of any use.
        """
        assert isinstance(problem.underlying, Arithmetic)
        weights, readout, increments = (
            problem.underlying.weights,
            problem.readout,
            problem.increments,
        )
        scale = abs(weights * problem.forwards).sum()
        scale = jnp.where(scale > 0, scale, 1.0)
        # Everything below is linear in the forwards, so their derivatives go along as more rows.
        rows = problem.forwards[None]
        if moves is not None:
            rows = jnp.vstack([rows, moves.reshape(-1, *weights.shape)])
        rows *= problem.sign * weights / scale
        amounts, leaning = rows[0], directions.leaning(problem.sign * rows[0])
        shared = readout.read(boomerang.multiply(increments, readout.pull(leaning)))
        loadings = safe_divide(shared, safe_sqrt((leaning * shared).sum()))
        nodes = Nodes.around(loadings)
        spread = nodes.interpolate(loadings)

        by_driver = min(_SHARED_GROUPS, _LEGS // increments.shape[1])
        count = max(directions.FEWEST_GROUPS, _LEGS // amounts.shape[1], by_driver)
        groups = directions.merge_dates(problem.times, weights, count if legs else 1)
        sizes, members = directions.group_members(groups, amounts)
        first = einsum("jag,ja->ag", members, loadings).ravel()
        grown = readout.growth_product(increments, amounts[..., None] * spread)
        # With the assets first, both products read this large table in the order that it is stored.
        parts = rows.transpose(2, 0, 1)[:, :, None] * spread.transpose(1, 2, 0)[:, None]
        compression = einsum("asnj,gj->asng", parts, groups).transpose(1, 2, 0, 3)
        products = einsum("asnj,jam->asnm", parts, grown)
        if moves is None or moves.ndim == 3:
            products = products.sum(axis=0)
        else:
            products = jnp.vstack([products[:, :1].sum(axis=0), products[:, 1]])
            alone = np.eye(len(parts), dtype=bool)[:, None, :, None] * compression[1]
            compression = jnp.vstack([compression[:1], alone])
        compression = compression.reshape(len(products), COUNT, -1)
        means = compression.sum(axis=2)
        products = nodes.without_first(products, means[..., None] * means[0])

        variance = problem.variances() - loadings**2
        strike_weight = problem.sign * (problem.underlying.accrued - problem.strike) / scale
        slopes = Slopes(compression, means, products + products.mT, means.sum(axis=1))
        outcome = KnownOutcome.of(problem)
        return cls(
            nodes=nodes,
            controls=Controls.of(
                _Fixings(amounts, loadings, variance, nodes), means[0], products[0]
            ),
            compression=compression[0],
            sizes=sizes.ravel(),
            covariance=readout.reach(members).covariance(increments) - jnp.outer(first, first),
            volatility=(abs(amounts) * variance).sum(),
            scale=scale,
            strike_weight=strike_weight,
            rising=one_sign(amounts) & (loadings * leaning >= 0).all(),
            digital=digital,
            outcome=outcome,
            slopes=None if moves is None else Slopes(*(x[1:] for x in slopes)),
        )
