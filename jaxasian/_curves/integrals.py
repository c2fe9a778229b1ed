"""Integrals of products of curves over the periods between dates."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxasian._base.numerics import at_least, constant, mean_decay, sum_by_owner
from jaxasian._curves.curve import Curve, Term

# Quadrature cells are split at these fractions of the horizon, geometrically near 0, where
# volatility curves change fastest.
_PANELS = np.concatenate([2.0 ** np.arange(-24, -7), np.arange(1, 128) / 128])
SAMPLED_YEARS = 30.0
"""Without a contract in view, a curve is checked up to the longest life that is quoted."""
TWO_POINTS = legendre.leggauss(2)
GAUSS = legendre.leggauss(8)
# Lobatto's nine points lie between Gauss's eight and err the other way, so the two rules bracket a
# smooth integral and differ wherever a jump falls. The ends are drawn in, off any declared jump.
_P8 = legendre.Legendre.basis(8)
_ENDS = np.concatenate([[-1], _P8.deriv().roots().real, [1]])
LOBATTO = _ENDS.clip(-1 + 1e-8, 1 - 1e-8), 1 / (36 * _P8(_ENDS) ** 2)


class Factor(NamedTuple):
    """One factor of an integrand: `arrange(curve(t) + shift) + offset`.

    `arrange` is a linear function that lays a value out, for example as a row or as a column, so
    that the factors broadcast against each other.
    """

    curve: Curve
    arrange: Callable[[Array], Array]
    shift: Array | None = None
    offset: Array | float = 0.0

    def level(self) -> Array | float:
        """The part that does not come from the curve."""
        return self.offset + (0.0 if self.shift is None else self.arrange(self.shift))


def integrate(factors: Sequence[Factor], start: Array, ends: Array, *, rough: bool) -> Array:
    """The integral of the product of `factors` over each period from `start` through `ends`.

    It is exact if every curve is piecewise exponential. Otherwise it is by quadrature, with a
    second rule if `rough`, for an estimate of the error.
    """
    knots = [factor.curve.knots() for factor in factors]
    probe = jnp.zeros(1, int)
    exact = all(factor.curve.terms(probe) is not None for factor in factors)
    if not exact:
        knots.append(lax.stop_gradient(ends[-1]) * constant(_PANELS))
    left, width, (period, *pieces) = cut_time(start, ends, knots)
    if exact:
        cells = _closed_form(factors, left, width, pieces)
    else:
        cells = _quadrature(factors, left, width, LOBATTO if rough else GAUSS)
    if len(cells) == len(ends):
        return cells
    return sum_by_owner(cells, period, len(ends))


def sample_times(horizon: Any) -> Array:
    """Times at which to check a curve that names no extremes."""
    return horizon * np.append(_PANELS, 1.0)


def cut_time(start: Array, ends: Array, knots: list[Array]) -> tuple[Array, Array, list[Array]]:
    """Cut time at all `ends` and `knots`, and count how many of each lie before each cell.

    Counting, rather than looking up times, keeps derivatives right where two cuts coincide.
    """
    groups = [ends, *(jnp.where(k < ends[-1], jnp.where(k > 0, k, start), ends[-1]) for k in knots)]
    cuts = jnp.concatenate(groups)
    owner = jnp.asarray(np.repeat(np.arange(len(groups)), [len(group) for group in groups]))
    if len(cuts) > len(ends):
        order = jnp.argsort(cuts)
        cuts, owner = cuts[order], owner[order]
    left = jnp.append(start, cuts[:-1])
    return left, cuts - left, [jnp.cumsum(owner == g) - (owner == g) for g in range(len(groups))]


def _closed_form(
    factors: Sequence[Factor], left: Array, width: Array, pieces: list[Array]
) -> Array:
    total = jnp.zeros(())
    for terms in itertools.product(*map(_arranged_terms, factors, pieces)):
        amplitude = jnp.asarray(math.prod(amplitude for amplitude, _ in terms))
        a, w = (x.reshape((-1,) + (1,) * (amplitude.ndim - 1)) for x in (left, width))
        decays = [decay for _, decay in terms if decay is not None]
        if decays:
            decay = sum(decays)
            w = w * jnp.exp(-decay * a) * mean_decay(decay * w)
        total += amplitude * w
    return total


def _arranged_terms(factor: Factor, pieces: Array) -> list[Term]:
    arrange = jax.vmap(factor.arrange)
    terms = factor.curve.terms(pieces) or []
    level = sum(arrange(amplitude) for amplitude, decay in terms if decay is None)
    moving = [(arrange(a), arrange(decay)) for a, decay in terms if decay is not None]
    return [(jnp.asarray(level + factor.level()), None), *moving]


def _quadrature(
    factors: Sequence[Factor], left: Array, width: Array, rule: tuple[np.ndarray, np.ndarray]
) -> Array:
    def at_node(node: Any, weight: Any) -> Array:
        # The floor spares functions such as sqrt(t) an evaluation at 0, on an empty cell.
        t = at_least(left + width * (1 + node) / 2, 1e-12)
        product = weight / 2
        for factor in factors:
            product *= jax.vmap(factor.arrange)(factor.curve(t)) + factor.level()
        return product * width.reshape((-1,) + (1,) * (product.ndim - 1))

    return jax.vmap(at_node)(*map(constant, rule)).sum(axis=0)
