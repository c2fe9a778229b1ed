"""A curve that decays exponentially from one level to another."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxasian._base.assets import ALL, Named
from jaxasian._base.checks import Check, Numbers, as_labelled, enforce, finite, inspectable
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import clipped, epsilon
from jaxasian._base.pytree import record
from jaxasian._curves.curve import Curve, Term, along_first_axis


@record
class ExponentialDecay(Curve, Named):
    """A curve that decays exponentially from one level to another, and is integrated exactly.

        value(t) = final + (initial - final) * exp(-t / tau)

    Each argument is a number, or an array with an entry for each asset or pair.

    Args:
        initial: The value today.
        final: The value in the long run.
        tau: The time in years over which the gap between the two shrinks by a factor of e.

    Examples:
        >>> import jaxasian as ja
        >>> print(f"{ja.ExponentialDecay(initial=0.5, final=0.1, tau=2.0)(2.0):.4f}")
        0.2472
    """

    initial: Numbers
    final: Numbers
    tau: Numbers

    asset_axes: ClassVar = dict.fromkeys(("initial", "final", "tau"), ALL)

    @standard_modes()
    def __post_init__(self) -> None:
        for name in self.asset_axes:
            vars(self)[name] = as_labelled(name, getattr(self, name), 0, 1, 2)
        self.settle_names()
        shapes = self.initial.shape, self.final.shape, self.tau.shape
        if len(set(shapes) - {(), (1,)}) > 1:
            raise ValueError(
                f"initial, final and tau have shapes {shapes}: give numbers or arrays of one shape"
            )
        enforce(self.checks())

    @standard_modes()
    def __call__(self, t: Numbers) -> Array:
        t = along_first_axis(t, self.shape)
        return self.final + (self.initial - self.final) * jnp.exp(-t * self._decay())

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*map(jnp.shape, (self.initial, self.final, self.tau)))

    def terms(self, pieces: Array) -> list[Term]:
        final, initial, decay = jnp.broadcast_arrays(self.final, self.initial, self._decay())
        return [(final[None], None), ((initial - final)[None], decay[None])]

    def extremes(self) -> dict[str, Array]:
        return {".initial": self.initial, ".final": self.final}

    def checks(self) -> Iterator[Check]:
        yield from (finite(name, getattr(self, name)) for name in ("initial", "final", "tau"))
        _, tau = inspectable(self.tau)
        yield Check(tau > 0, "tau", tau, "give a positive time in years")

    def _decay(self) -> Array:
        # The bounds change no integral and keep the derivatives within float32's range.
        return 1 / clipped(self.tau, epsilon() ** 1.25, 1e18)
