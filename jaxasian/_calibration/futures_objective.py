"""What the fit of a futures curve's smiles minimizes.

The parameters are a table with a row for each contract. A row holds the coefficients of the
contract's smile in a basis in which their effects on its local volatility are orthonormal.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.numerics import at_most, constant, einsum, matmul
from jaxasian._base.pytree import assemble, record
from jaxasian._calibration.chain import Chain
from jaxasian._calibration.objective import EXACT, Objective
from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._smiles.smile_curve import EXPONENTS, REACH, SmileCurve

_PLACES = np.linspace(-REACH, REACH, 57)
_ROOT_CHANCES = np.exp(-(_PLACES**2) / 4) / np.exp(-(_PLACES**2) / 2).sum() ** 0.5
_USUAL_SLOPE = 3.0
"""The usual first derivative of the relative local volatility in the driver."""
_USUAL_CURVATURE = 0.3
"""Its usual second derivative."""
_USUAL_SLOPE_CHANGE = 0.1
"""The usual change of the first derivative from one contract to the next."""
_SHARE = 1.0
"""The usual standard deviation of a term over the contract's price. Larger ones only cancel."""
_MARGIN = 0.1
"""A price and its slope are kept above this share of a lognormal's."""
_SHORTFALL_UNIT = 3e-4
"""The root mean square of any shortfall is measured in this unit."""
_FORCED = 300.0
"""The penalty for a negative price levels off at this cost, since only quotes that put value below
0 can outweigh it."""
_FORESIGHT = 0.15
"""A bound starts to count within this share of the distance to the minimum."""


@functools.cache
def _basis() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients of each parameter, and the quadratic forms of a shape and of its turn."""
    waves = _ROOT_CHANCES[:, None] * np.exp(np.outer(_PLACES, EXPONENTS[1:]))
    basis = np.linalg.inv(np.linalg.qr(waves * EXPONENTS[1:], mode="r"))
    slopes, bends = (waves * EXPONENTS[1:] ** n @ basis for n in (2, 3))
    own = slopes.T @ slopes / _USUAL_SLOPE**2 + bends.T @ bends / _USUAL_CURVATURE**2
    return np.vstack([-basis.sum(axis=0), basis]).T, own, slopes.T @ slopes / _USUAL_SLOPE_CHANGE**2


@record
class FuturesObjective(Objective):
    """A chain whose expiries are those of a curve's options.

    Attributes:
        curve: The curve, padded like the chain, with the levels of the smiles as `implied_vols`.
        unquoted: Whether each contract is without a quote, so that its level stands in for one.
    """

    curve: FuturesCurve
    unquoted: Array

    @classmethod
    def of(cls, curve: FuturesCurve, chain: Chain, kept: Array, noise: Array) -> "FuturesObjective":
        """Set up the fit of the `kept` quotes, given the variance of their `noise`."""
        chain, typical, errors, thresholds = cls.weighed(chain, kept, noise)
        unquoted, own = chain.by_expiry(kept * 1) == 0, curve.implied_vols
        if own is None:  # The factors are then scaled as they are for the nearest quotes.
            own, place = curve.option_vols(), np.arange(len(typical))
            nearest = jax.nn.softmax(-100.0 * (abs(place - place[:, None]) + len(place) * unquoted))
            own *= matmul(nearest, typical / own)
        levels = jnp.where(unquoted & (own > 0), own, typical)
        curve = assemble(FuturesCurve, **vars(curve) | {"implied_vols": levels})
        return cls(chain, typical, errors, thresholds, curve, unquoted)

    def first_guess(self, kept: Array) -> Array:
        return jnp.zeros((len(self.typical), len(EXPONENTS) - 1))

    def model(self, table: Array) -> SmileCurve:
        shapes = self._deviations() * matmul(table, constant(_basis()[0]))
        return assemble(SmileCurve, **vars(self.curve), smiles=shapes.at[:, 0].add(1.0))

    def misses(self, table: Array) -> tuple[Array, None]:
        return self.model(table).vols_at(self.chain.period, self.chain.k) - self.chain.vols, None

    def penalty(self, table: Array) -> Array:
        rest, room = self._residuals(table)
        below, falling = (at_most(room, 0.0) ** 2).sum(axis=2)
        roughness = einsum("ea,eafb,fb", table, self._roughness(), table)
        bounds = (falling + below / (1 + below / _FORCED)).sum()
        return ((rest**2).sum() + bounds + roughness) / 2

    def hessian(self, table: Array, weights: Array, work: None, distance: Array) -> Array:
        # No contract's parameters reach another's misses, so one move serves all contracts.
        def moved(move: Array) -> tuple[tuple[Array, ...], Array]:
            rest, room = self._residuals(table + move)
            return (self.misses(table + move)[0], rest, room), room

        (quotes, rest, bounds), room = jax.jacfwd(moved, has_aux=True)(0 * table[0])
        # As in an interior-point method, a bound counts before a move of this size can reach it.
        nearness = jnp.where(room > 0, 1 / (1 + room / (_FORESIGHT * distance)), 1.0)
        relief = 1 + (at_most(room[0], 0.0) ** 2).sum(axis=1, keepdims=True) / _FORCED
        rows = jnp.hstack([rest, *(nearness.at[0].divide(relief)[..., None] * bounds)])
        quotes *= weights[:, None]
        own = self.chain.by_expiry(quotes[..., None] * quotes[:, None]) + matmul(rows.mT, rows)
        whole = self._roughness() + jnp.eye(len(table))[:, None, :, None] * own[:, :, None]
        return whole.reshape(table.size, table.size)

    def _residuals(self, table: Array) -> tuple[Array, Array]:
        """Each contract's plain residuals, and the room that its price and its slope have left."""
        curve, deviations = self.model(table), self._deviations()
        exponents, count = deviations + constant(EXPONENTS), len(table)
        both = jnp.stack([curve.smiles, curve.smiles * exponents / deviations])
        room = matmul(both, constant(np.exp(np.outer(EXPONENTS, _PLACES)))) - _MARGIN
        sizes = (curve.smiles * jnp.exp(exponents**2 - deviations**2))[:, 1:] / _SHARE
        level = curve.vols_at(jnp.arange(count), jnp.zeros(count)) - curve.implied_vols
        plain = jnp.column_stack([sizes, self.unquoted * level / EXACT])
        return plain, room * constant(_ROOT_CHANCES / _SHORTFALL_UNIT)

    def _roughness(self) -> Array:
        """The quadratic form of the shapes and of their changes along the curve, `(E, K, E, K)`."""
        same = np.eye(len(self.typical))
        steps, (_, own, turn) = np.diff(same, axis=0), _basis()
        forms = constant(np.stack([same, steps.T @ steps])), constant(np.stack([own, turn]))
        return einsum("nef,nab->eafb", *forms)

    def _deviations(self) -> Array:
        return self.curve.deviations(self.curve.implied_vols)[:, None]
