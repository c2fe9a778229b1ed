"""The smile that `fit_smile` returns: a spline of local volatility for each period."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import splines
from jaxasian._base.checks import Check, Numbers, as_array, enforce, finite, inspectable
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import at_most
from jaxasian._base.pytree import is_traced, record, static
from jaxasian._smiles.dupire import Strikes, Surface
from jaxasian._smiles.smile import Smile, Steps


@record
class SplineSmile(Smile):
    """A local volatility that is constant in time between expiries, and smooth in the strike.

        log(local volatility) = spline(k / sqrt(k^2 + widths[e]^2)),    k = log(price / forward)

    The spline is a cubic B-spline on even cells from -1 to 1. So the local volatility is positive,
    which rules out arbitrage, and levels off far from the money. `fit_smile` makes such a smile.

    Args:
        expiries: The end of each of `E` periods in years, positive and increasing. The last period
            goes on for ever.
        widths: The scale of `k` in each period, of shape `(E,)`.
        coefficients: The spline's coefficients in each period, of shape `(E, cells + 3)`.

    Examples:
        >>> import numpy as np, jaxasian as ja
        >>> flat = ja.SplineSmile([1.0], [0.6], np.log(np.full((1, 5), 0.25)))
        >>> print(f"{flat.local_vol(0.5, 0.1):.2f}")
        0.25
    """

    expiries: Numbers
    widths: Numbers
    coefficients: Numbers

    @standard_modes()
    def __post_init__(self) -> None:
        for name, rank in ("expiries", 1), ("widths", 1), ("coefficients", 2):
            vars(self)[name] = as_array(name, getattr(self, name), rank)
        enforce(self.checks())

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        periods, size = np.shape(self.coefficients)
        if not len(self.expiries) == len(self.widths) == periods or size < 4:
            raise ValueError(
                f"there are {len(self.expiries)} expiries, {len(self.widths)} widths and {periods} "
                f"rows of {size} coefficients: give a width and a row of 4 or more for each expiry"
            )
        for name in ("expiries", "widths", "coefficients"):
            yield finite(name, getattr(self, name))
        xp, expiries, widths = inspectable(self.expiries, self.widths)
        rising = xp.diff(expiries, prepend=0.0) > 0
        yield Check(rising, "expiries", expiries, "give positive times in increasing order")
        yield Check(widths > 0, "widths", widths, "give a positive number")

    @standard_modes()
    def local_vol(self, t: Numbers, k: Numbers) -> Array:
        """Evaluate the local volatility at times `t` in years and at `k = log(price / forward)`.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> smile = ja.SplineSmile([1.0, 2.0], [0.6, 0.9], np.log([[0.2] * 4, [0.3] * 4]))
            >>> print([f"{x:.2f}" for x in smile.local_vol([0.5, 1.5, 9.0], 0.0)])
            ['0.20', '0.30', '0.30']
        """
        t, k = jnp.broadcast_arrays(as_array("t", t), as_array("k", k))
        period = jnp.searchsorted(self.knots(), t)
        return jnp.take_along_axis(self.in_each_period(k), period[None], axis=0)[0]

    @standard_modes()
    def implied_vol(self, t: Numbers, k: Numbers) -> Array:
        """Compute Black's volatility for expiries `t` in years and `k = log(strike / forward)`.

        It solves Dupire's forward equation, to about 1e-5 within three standard deviations of the
        forward. Beyond about seven it returns the volatility at that distance. The expiries cannot
        be traced.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> smile = ja.SplineSmile([1.0, 2.0], [0.6, 0.9], np.log([[0.1] * 4, [0.7] * 4]))
            >>> print(f"{smile.implied_vol(2.0, 0.1):.3f}")  # The root of (0.1^2 + 0.7^2) / 2.
            0.500
        """
        t, k = as_array("t", t), as_array("k", k)
        if is_traced(t):
            raise ValueError("t is traced, but it decides the time steps: give plain numbers")
        enforce([finite("t", t), Check(np.asarray(t) > 0, "t", t, "give a positive expiry")])
        shape = np.broadcast_shapes(t.shape, k.shape)
        times, which = np.unique(np.broadcast_to(t, shape).ravel(), return_inverse=True)
        return _implied_vols(self, times, which, jnp.broadcast_to(k, shape).ravel()).reshape(shape)

    def vols_at(self, periods: Array, k: Array) -> Array:
        """The implied volatilities at the ends of some periods."""
        return _implied_vols(self, self.expiries, periods, k)

    def in_each_period(self, k: Array) -> Array:
        """The local volatility at `k` in every period, along a new first axis."""
        return jax.vmap(_period_vol, (0, 0, None))(self.coefficients, self.widths, k)

    def surely_valid(self) -> bool:
        return True

    def knots(self) -> Array:
        return self.expiries[:-1]

    def needs_quadrature(self) -> bool:
        return False

    def variance(self, steps: Steps, k: Array) -> Array:
        knots = self.knots()[:, None]
        # The time spent before each knot, of which differences give the time in each period.
        before = jnp.diff(jnp.where(steps.edges <= knots, steps.edges, knots), axis=1)
        spent = jnp.diff(before, axis=0, prepend=0.0, append=jnp.diff(steps.edges)[None])
        return (spent[..., None] * self.in_each_period(k) ** 2).sum(axis=0)


@record
class FailedSmile(SplineSmile):
    """What a fit ended with when it failed. It can be looked at, but no market accepts it."""

    explanation: str = static()

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        raise ValueError(f"smile comes from a fit that failed: {self.explanation}")


@jax.jit
def _implied_vols(smile: SplineSmile, times: Array, which: Array, k: Array) -> Array:
    ends = jnp.sort(jnp.append(times, at_most(smile.knots(), times[-1])))
    period, step = jnp.searchsorted(smile.knots(), ends), jnp.searchsorted(ends, times)[which]

    def variances(k: Array) -> Array:
        return smile.in_each_period(k)[period] ** 2 * jnp.diff(ends, prepend=0.0)[:, None]

    deviations = jnp.sqrt(jnp.cumsum(variances(jnp.zeros(1))))
    strikes = Strikes.around(deviations[step], k)
    return Surface.of(variances, ends, strikes, deviations).at(strikes, step, k)


def _period_vol(coefficients: Array, width: Array, k: Array) -> Array:
    """The local volatility at `k` in the period with these `coefficients` and this `width`."""
    place = (1 + splines.squeeze(k / width)) * (len(coefficients) - 3) / 2
    return jnp.exp(splines.evaluate(coefficients, place))
