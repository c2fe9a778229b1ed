"""Brigo and Mercurio's local-volatility mixture."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import first_names, without_names
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_array,
    as_labelled,
    enforce,
    inspectable,
    probability_checks,
)
from jaxasian._base.labels import matching_order, split_items
from jaxasian._base.modes import standard_modes
from jaxasian._base.names import Names
from jaxasian._base.numerics import posterior
from jaxasian._base.pytree import record
from jaxasian._curves.blend import Blend
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.validation import vol_checks, warn_of_percentages
from jaxasian._smiles.smile import Smile, Steps


@record
class LognormalMixture(Smile):
    """The local volatility under which the price is a mixture of lognormals at every date.

        local variance = sum(vols[c]^2 * probability of component c given the price)

    This is Brigo and Mercurio's model. A European option is worth the weighted sum of its Black
    prices. Unlike in a `Mixture`, no volatility is drawn, so Asian prices differ.

    Args:
        vols: The positive volatility of each of the `C` components, as constants or curves.
        probabilities: The weight of each component, of shape `(C,)`.
        shift: The price is `shift` times the forward plus a mixture that starts at `1 - shift`
            times the spot. A negative shift gives a skew and allows negative prices.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.LocalVolatility(100, ja.LognormalMixture([0.15, 0.45], [0.75, 0.25]))
        >>> call = ja.AsianBasket([1.0], strike=100)
        >>> print(f"{ja.price(call, market, key=jax.random.key(0)).value:.1f}")
        8.9
    """

    vols: Numbers | Curve | Sequence[Numbers | Curve]
    probabilities: Numbers
    shift: Numbers = 0.0

    @standard_modes()
    def __post_init__(self) -> None:
        vols, names = _read_vols(self.vols)
        given = as_labelled("probabilities", self.probabilities, 1)
        given = given.take(matching_order("probabilities", given.labels(0), "vols", names), 0)
        vars(self).update(
            vols=vols,
            probabilities=as_array("probabilities", given.values),
            shift=as_array("shift", self.shift, 0),
        )
        enforce(self.checks())
        warn_of_percentages(vols=self.vols)

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        vols = as_curve(self.vols)
        if vols.shape != np.shape(self.probabilities):
            raise ValueError(
                f"vols has shape {vols.shape} and probabilities {np.shape(self.probabilities)}: "
                "give one of each for every component"
            )
        for curve in vols.curves if isinstance(vols, Blend) else [vols]:
            yield from vol_checks("vols", curve, horizon, positive=True)
        yield from probability_checks(self.probabilities)
        xp, shift = inspectable(self.shift)
        yield Check(xp.isfinite(shift) & (shift < 1), "shift", shift, "give a number below 1")

    def displacement(self) -> Array:
        return self.shift

    def surely_valid(self) -> bool:
        return True

    def knots(self) -> Array:
        return as_curve(self.vols).knots()

    def needs_quadrature(self) -> bool:
        return as_curve(self.vols).extremes() is None

    def variance(self, steps: Steps, k: Array) -> Array:
        within, totals = (x.T[..., None] for x in steps.variances(as_curve(self.vols)))
        densities = -(jnp.log(totals) + (k + totals / 2) ** 2 / totals) / 2
        return (posterior(self.probabilities[:, None, None], densities) * within).sum(axis=0)


def _read_vols(vols: Numbers | Curve) -> tuple[Array | Curve, Names | None]:
    """Read the volatilities as one vector or one curve of vectors, with any labels."""
    if isinstance(vols, Curve):
        return without_names(vols), first_names(vols)[1]
    items, names = split_items(vols) if np.iterable(vols) else ([], None)
    if not any(isinstance(item, Curve) for item in items):
        given = as_labelled("vols", vols, 1)
        return as_array("vols", given.values), given.labels(0)
    curves = [x if isinstance(x, Curve) else as_curve(as_array("vols", x, 0)) for x in items]
    if any(curve.shape for curve in curves):
        raise ValueError("vols holds a curve of vectors: give one volatility for each component")
    return Blend(tuple(curves), as_array("vols", np.eye(len(curves)))), names
