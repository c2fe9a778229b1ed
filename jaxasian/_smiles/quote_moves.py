"""How a fitted smile's parameters move when one of a desk's three quotes for an expiry does."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxasian._base.pytree import evolve
from jaxasian._smiles.smile_curve import EXPONENTS, SmileCurve
from jaxasian._smiles.spline_smile import SplineSmile

Fitted = SmileCurve | SplineSmile
_PILLARS = np.array([1, 3, 7, 15, 25, 37, 50, 63, 75, 85, 93, 97, 99]) / 100
"""The calls' deltas at which a move is matched."""
_EMPHASIS = 100.0
"""The deltas that desks quote count this many times as much as the others."""
_ITERATIONS = 20
"""So many damped iterations find the strikes that have those deltas."""
_RIDGE = 0.001
"""The cost of a unit move of a parameter, beside a unit miss of a volatility near the money."""


def quote_moves(smile: Fitted) -> dict[str, np.ndarray]:
    """Find the change of each parameter for a unit of each expiry's quotes, on first axes `(E, 3)`.

    The quotes are the volatility at the money, the 25-delta risk reversal and the 25-delta
    butterfly. The smile moves by a parabola in Black's `d1` through them, at that expiry alone.
    """
    from scipy.special import ndtri

    lives, costs = smile.expiries, {"coefficients": np.asarray(_RIDGE)}
    if isinstance(smile, SmileCurve):
        # A term costs its standard deviation, which keeps a move out of the far tails.
        lives, deviations = smile.option_lives(), np.asarray(smile.deviations(1.0))[:, None]
        costs = {"implied_vols": np.zeros(()), "smiles": _RIDGE * np.exp(EXPONENTS**2) / deviations}
    parameters = {name: getattr(smile, name) for name in costs}
    roots, d1 = np.sqrt(np.asarray(lives))[:, None], ndtri(_PILLARS)

    k = np.zeros((len(roots), len(d1)), roots.dtype)
    for _ in range(_ITERATIONS):
        deviations = roots * np.asarray(_vols(parameters, k, smile))
        k += (deviations * (deviations / 2 - d1) - k) / 2
    jacobian, skews = map(np.asarray, _slopes(parameters, k, smile))
    # A pillar keeps its delta, so its strike slides along the smile as its volatility moves.
    jacobian = jacobian / (1 - skews * roots * (deviations - d1))[..., None]

    weights = np.exp(-(d1**2) / 4) * np.where(_PILLARS % 0.25 == 0, _EMPHASIS, 1.0)
    away = d1 / ndtri(0.25)
    shapes = weights[:, None] * np.stack([1 + 0 * away, away / 2, away**2], axis=1)
    ridge = np.concatenate([np.ravel(x + np.zeros(parameters[n].shape)) for n, x in costs.items()])
    matrix = np.vstack([(weights[:, None] * jacobian).reshape(k.size, -1), np.diag(ridge)])
    wanted = np.pad(np.kron(np.eye(len(k)), shapes), ((0, len(ridge)), (0, 0)))
    moves = np.linalg.lstsq(matrix, wanted)[0].T
    columns = np.split(moves, np.cumsum([x.size for x in parameters.values()])[:-1], axis=1)
    return {
        name: column.reshape(len(k), 3, *x.shape)
        for (name, x), column in zip(parameters.items(), columns, strict=True)
    }


@jax.jit
def _vols(parameters: dict[str, Array], k: Array, smile: Any) -> Array:
    expiries = jnp.repeat(jnp.arange(len(k)), k.shape[1])
    return evolve(smile, **parameters).vols_at(expiries, k.ravel()).reshape(k.shape)


@jax.jit
def _slopes(parameters: dict[str, Array], k: Array, smile: Any) -> tuple[Array, Array]:
    """The derivatives of the volatilities in all parameters, and each in its own strike."""
    flat, unravel = ravel_pytree(parameters)
    jacobian = jax.jacfwd(lambda x: _vols(unravel(x), k, smile))(flat)
    return jacobian, jax.jvp(lambda x: _vols(parameters, x, smile), (k,), (jnp.ones_like(k),))[1]
