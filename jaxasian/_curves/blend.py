"""A weighted sum of curves."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxasian._base.assets import AFTER_FIRST, ALL, Named
from jaxasian._base.checks import Check, Numbers
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import record
from jaxasian._curves.curve import Curve, Term


@record
class Blend(Curve, Named):
    """A weighted sum of curves, each weight a number or an array of the curves' shape."""

    curves: tuple[Curve, ...]
    weights: Array

    asset_axes: ClassVar = {"curves": ALL, "weights": AFTER_FIRST}

    @standard_modes()
    def __call__(self, t: Numbers) -> Array:
        t = jnp.asarray(t, float)
        values = [self._widen(curve(t.ravel())) for curve in self.curves]
        total = sum(weight * value for weight, value in zip(self.weights, values, strict=True))
        return jnp.reshape(total, t.shape + self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.weights.shape[1:], *(c.shape for c in self.curves))

    def knots(self) -> Array:
        return jnp.concatenate([curve.knots() for curve in self.curves])

    def terms(self, pieces: Array) -> list[Term] | None:
        places = jnp.argsort(jnp.argsort(self.knots()))
        terms: list[Term] = []
        for weight, curve in zip(self.weights, self.curves, strict=True):
            own, places = jnp.split(places, [len(curve.knots())])
            part = curve.terms((own < pieces[:, None]).sum(axis=1))
            if part is None:
                return None
            for amplitude, decay in part:
                wide = None if decay is None else self._widen(decay)
                terms.append((weight * self._widen(amplitude), wide))
        return terms

    def extremes(self) -> dict[str, Array] | None:
        return None if any(curve.extremes() is None for curve in self.curves) else {}

    def checks(self) -> Iterator[Check]:
        for curve in self.curves:
            yield from curve.checks()

    def _widen(self, values: Array) -> Array:
        return values.reshape(values.shape + (1,) * (1 + len(self.shape) - values.ndim))
