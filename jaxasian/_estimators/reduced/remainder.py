"""What the controls of a reduced problem miss, on any given normals, and the price that follows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasian._base import loops
from jaxasian._base.numerics import einsum, epsilon, matmul, normal_pdf, safe_divide
from jaxasian._estimators.conditional import crossings, directions
from jaxasian._estimators.conditional.controls import Expansion
from jaxasian._estimators.conditional.floors import floors
from jaxasian._estimators.conditional.nodes import Nodes
from jaxasian._estimators.method import Sample
from jaxasian._estimators.reduced.problem import Reduced, Slopes

_LEADING = 24
"""The directions that are sampled. What the others hold counts as lost by merging."""
_LIKELY = 6.0
"""A crossing more standard deviations out than this cannot spoil the smoothness of a price."""


class Components(NamedTuple):
    """A reduced problem's legs in their principal components.

    Attributes:
        loadings: How far each leg's logarithm moves along each direction, of shape `(L, R)`.
        shares: Each direction's share of the variance.
        dropped: The share of the variance that merging dates and dropping directions have removed.
    """

    loadings: Array
    shares: Array
    dropped: Array

    @classmethod
    def of(cls, reduced: Reduced, most: int = _LEADING) -> "Components":
        """Decompose the legs' covariance, weighted by their sizes, in so many directions."""
        roots = jnp.sqrt(directions.untie(reduced.sizes))
        values, vectors = directions.eigen(reduced.covariance * jnp.outer(roots, roots))
        count = max(1, min(most, len(values) - 1))
        values, vectors = values[:count], vectors[:, :count]
        loadings = safe_divide(
            vectors * directions.signs_of(vectors) * jnp.sqrt(values), roots[:, None]
        )
        kept = matmul(reduced.sizes, (loadings**2).sum(axis=1))
        dropped = jnp.maximum(reduced.volatility - kept, 0.0) / (
            abs(reduced.volatility) + 100 * epsilon()
        )
        return cls(loadings, safe_divide(values, values.sum()), dropped)


class Remainder(NamedTuple):
    """The two parts of an estimate, with the price and then any deltas along the last axis.

    Attributes:
        known: The mean of the controls.
        missed: What the controls miss, in one row for each set of normals.
        floor: The price's error from interpolation and rounding.
        expansion: The controls of a call.
        smooth: Whether no path crosses the strike twice, so that none can touch it.
    """

    known: Array
    missed: Array
    floor: Array
    expansion: Expansion
    smooth: Array

    @classmethod
    def on(
        cls, reduced: Reduced, components: Components, normals: Array, shares: Array
    ) -> "Remainder":
        """Evaluate `K` sets of `P` normals, `(R, K, P)`, with the weights `shares`, `(K, P)`."""
        nodes, controls, digital = reduced.nodes, reduced.controls, reduced.digital
        logs = matmul(components.loadings, normals.reshape(len(normals), -1))
        growth = jnp.exp(logs - (components.loadings**2).sum(axis=1, keepdims=True) / 2)
        weights = jnp.hstack([controls.mean[:, None], matmul(reduced.compression, growth)])
        found = crossings.find(nodes, weights, reduced.strike_weight)
        signed = crossings.with_strike(weights, reduced.strike_weight)
        chances, densities = _chances(nodes, signed, found)
        values = jnp.where(digital, chances[-1], (signed * chances).sum(axis=0))
        gradients = jnp.where(digital, densities, chances[:-1])

        # A digital is small beside its call, so the first order is control enough for it.
        call = controls.expand(nodes, reduced.strike_weight, found)
        expansion = call._replace(
            value=jnp.where(digital, values[0], call.value),
            axes=call.axes.at[0].set(
                jnp.where(digital, controls.linear * gradients[:, 0], call.axes[0])
            ),
            bends=call.bends * ~digital,
        )
        misses = (values - expansion.at(weights))[1:].reshape(shares.shape)
        known, missed = expansion.mean[None], (misses * shares).sum(axis=1, keepdims=True)
        floor = jnp.where(
            digital,
            *floors(nodes, reduced.strike_weight, call.chance, call.density, abs(missed).max())[
                ::-1
            ],
        )
        if (slopes := reduced.slopes) is not None:
            # The controls stay as they are while the spots move, which leaves them valid controls.
            gradient, curved = expansion.axes[0], expansion.axes[1:]
            bent = curved.T * expansion.bends
            residual = (
                gradients
                - gradient[:, None]
                - 2 * matmul(bent, matmul(curved, weights - weights[:, :1]))
            )
            residual = residual[:, 1:].reshape(-1, *shares.shape) * shares
            pulls = einsum("nkp,lkp->knl", residual, growth.reshape(-1, *shares.shape))
            missed = jnp.hstack([missed, einsum("knl,snl->ks", pulls, slopes.compression)])
            curvature = einsum("snm,nm->s", slopes.covariance, matmul(bent, curved))
            known = jnp.append(known, matmul(slopes.mean, gradient) + curvature)
        counts = abs(found.direction * (abs(found.z) < _LIKELY)).sum(axis=0)
        return cls(known, missed, floor, call, (counts <= 1).all())

    def in_money(self, reduced: Reduced, errors: Array) -> Sample:
        """Make a sample in money for each set, given `errors` of the same shape as `missed`."""
        outcome, unit = reduced.outcome, jnp.where(reduced.digital, 1.0, reduced.scale)
        exact = jnp.where(reduced.digital, outcome.exact.value > 0, outcome.exact.value)[None]
        scales = jnp.ones(1)
        if (slopes := reduced.slopes) is not None:
            sure = (
                reduced.scale * slopes.forward_excess * (outcome.exact.value > 0) * ~reduced.digital
            )
            exact = jnp.append(exact, sure)
            # The price bends over one deviation, by which an error in it divides to give a delta's.
            deviation = jnp.maximum(
                abs(matmul(reduced.nodes.loadings[:-1], reduced.controls.mean)), 1e-3
            )
            scales = jnp.append(scales, abs(slopes.compression.sum(axis=1)).sum(axis=1) / deviation)
        values = jnp.where(outcome.certain, exact, unit * (self.known + self.missed))
        errors = jnp.where(
            outcome.certain, outcome.exact.floor * scales, unit * (errors + self.floor * scales)
        )
        return Sample(*(self._named(outcome.discount * x, slopes) for x in (values, errors)))

    @staticmethod
    def _named(table: Array, slopes: Slopes | None) -> Any:
        return (
            table[..., 0] if slopes is None else {"price": table[..., 0], "delta": table[..., 1:]}
        )


def _chances(nodes: Nodes, weights: Array, found: crossings.Crossings) -> tuple[Array, Array]:
    """The chance of exercise under each node's measure, and the strike's in each node's weight."""

    def slot(index: Array) -> tuple[crossings.Tail, Array]:
        z, direction = found.z[index], found.direction[index]
        terms = nodes.terms(z)
        density = abs(direction) * normal_pdf(z) / crossings.steepness(nodes, weights, terms)
        return crossings.signed_tail(nodes, weights, z, direction), density * terms[:-1]

    tails, densities = loops.sum_over(0, found.used, slot)
    return nodes.probabilities(tails, found.exercised), densities
