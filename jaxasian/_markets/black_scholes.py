"""The multi-asset Black-Scholes market."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import by_asset, first_names, settle_names
from jaxasian._base.checks import Check, Checked, Numbers, as_labelled, enforce, finite, inspectable
from jaxasian._base.labels import matching_order, meaningful
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import running_sum
from jaxasian._base.pytree import is_traced, record
from jaxasian._base.tags import Names, labelled_like
from jaxasian._curves.curves import Blend, Curve, Piecewise, as_curve, read_term_structure, slopes
from jaxasian._curves.integrals import Factor, integrate, sample_times
from jaxasian._markets.correlation import correlation_checks

_SUSPICIOUS_VOL = 5.0


class Shift(NamedTuple):
    """Parallel moves of a market, and time passed: Greeks are derivatives in these at 0."""

    spot: Any = None
    vol: Any = None
    correlation: Any = None
    rate: Any = None
    dividend: Any = None
    time: Any = None


class View(NamedTuple):
    """How to read a market: moved by `shift`, cut down to `assets`, by the `rough` quadrature."""

    shift: Shift = Shift()
    assets: Array | None = None
    rough: bool = False

    def per_asset(self, value: Array, count: int) -> Array:
        """A number or vector as a vector over the assets in view."""
        value = jnp.broadcast_to(value, (count,))
        return value if self.assets is None else value[self.assets]

    def span(self, times: Array) -> tuple[Array, Array]:
        """The valuation time, and `times` with none before it."""
        start = jnp.zeros(()) if self.shift.time is None else self.shift.time
        return start, jnp.where(times > 0, times, start)


@record
class BlackScholes(Checked):
    """Lognormal assets with deterministic volatility, correlation, rate and dividend yield.

    Each of the last four is a constant or a curve, and a number stands for every asset or pair.
    Rates and yields are continuously compounded. `correlation` is required for several assets.
    """

    spot: Numbers
    vol: Numbers | Curve
    correlation: Numbers | Curve | None = None
    rate: Numbers | Curve = 0.0
    dividend: Numbers | Curve = 0.0

    @standard_modes()
    def __post_init__(self) -> None:
        vars(self).update(spot=by_asset("spot", as_labelled("spot", self.spot, 0, 1)))
        for name in ("vol", "correlation", "rate", "dividend"):
            value = getattr(self, name)
            if not isinstance(value, Curve) and (name != "correlation" or value is not None):
                given = as_labelled(name, value)
                vars(self)[name] = by_asset(name, given, matrix=given.values.ndim == 2)
        settle_names(self)
        self.run_checks(complete=not self._needs_quadrature())
        for value in (as_curve(self.vol).extremes() or {}).values():
            if not is_traced(value) and (largest := np.max(np.asarray(value))) >= _SUSPICIOUS_VOL:
                message = f"vol is {largest:g}, which means {largest:.0%}: for {largest:g}% give"
                warnings.warn(f"{message} {largest / 100:g}", stacklevel=4)

    @classmethod
    @standard_modes()
    def from_forwards(
        cls,
        spot: Numbers,
        times: Numbers,
        forwards: Numbers,
        *,
        vol: Numbers | Curve,
        correlation: Numbers | Curve | None = None,
        rate: Numbers | Curve = 0.0,
    ) -> "BlackScholes":
        """The market with these `forwards`, one row a time; the cost of carry is flat between."""
        plain = cls(spot, vol, correlation, rate)
        times, forwards = read_term_structure("times", times, "forwards", forwards)
        source, names = first_names(plain)
        given = as_labelled("forwards", forwards)
        if forwards.ndim == 2 and names is not None:
            given = given.take(matching_order("forwards", given.labels(1), source, names), 1)
        forwards = by_asset("forwards", given)
        if forwards.size != len(times) * plain.assets:
            raise ValueError(
                f"forwards has shape {forwards.shape}: give one column for each of "
                f"{plain.assets} assets"
            )
        with jax.ensure_compile_time_eval():
            enforce([Check(forwards > 0, "forwards", forwards, "give a positive price")])
            growth = jnp.log(forwards.reshape(len(times), -1) / plain.spot)
            carry = Piecewise(times, labelled_like(forwards, slopes(times, growth)))
            dividend = Blend((as_curve(plain.rate), carry), jnp.array([1.0, -1.0]))
        return cls(spot, vol, correlation, rate, dividend)

    @property
    def assets(self) -> int:
        """The number of assets, M."""
        return int(np.prod(np.shape(self.spot)))

    @property
    def names(self) -> Names | None:
        """The assets' labels in order, or None if the market was built from unlabelled input."""
        return meaningful(first_names(self)[1])

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        """Raise for wrong shapes and yield conditions on values, sampled up to any `horizon`."""
        yield finite("spot", self.spot)
        _, spot = inspectable(self.spot)
        yield Check(spot > 0, "spot", spot, "give a positive price")
        for name, curve in self._curves().items():
            yield from curve.checks()
            extremes = curve.extremes()
            if extremes is None and horizon is not None:
                extremes = {" at sample time": curve(sample_times(horizon))}
            for suffix, value in (extremes or {}).items():
                yield finite(name + suffix, value)
                if name == "vol":
                    _, vol = inspectable(value)
                    yield Check(vol >= 0, name + suffix, vol, "a volatility cannot be negative")
                elif name == "correlation":
                    matrix = len(curve.shape) == 2
                    if matrix and np.ndim(value) < 2:
                        xp, pairs = inspectable(value)
                        value = xp.where(np.eye(self.assets), 1.0, pairs)
                    yield from correlation_checks(name + suffix, value, self.assets, matrix=matrix)

    def _curves(self) -> dict[str, Curve]:
        """The curves by name, once their shapes are known to fit."""
        m = self.assets
        if self.correlation is None and m > 1:
            raise ValueError(
                f"correlation is None for {m} assets: give a number for every pair or a matrix"
            )
        full = {"vol": (m,), "correlation": (m, m), "rate": (), "dividend": (m,)}
        curves = {n: as_curve(getattr(self, n)) for n in full if getattr(self, n) is not None}
        for name, curve in curves.items():
            if curve.shape not in ((), full[name]):
                other = f" or shape {full[name]}, to match spot" if full[name] else ""
                raise ValueError(f"{name} has shape {curve.shape}: give one number{other}")
        return curves

    def _needs_quadrature(self) -> bool:
        return any(curve.extremes() is None for curve in self._curves().values())

    def _forwards(self, times: Array, view: View) -> Array:
        """The forward prices, `(N, M)`, before any shift of the spots."""
        shift, spot = view.shift, view.per_asset(self.spot, self.assets)
        rate = Factor(as_curve(self.rate), jnp.atleast_1d, shift.rate)
        dividend = Factor(
            as_curve(self.dividend), lambda x: view.per_asset(x, self.assets), shift.dividend
        )
        gain, loss = (integrate([f], *view.span(times), rough=view.rough) for f in (rate, dividend))
        return spot * jnp.exp(running_sum(gain - loss))

    def _levels(self, view: View) -> Array:
        """The factor by which the shift moves each spot in view."""
        if view.shift.spot is None:
            return jnp.ones(1)
        return 1 + view.shift.spot / view.per_asset(self.spot, self.assets)

    def _discount(self, time: Array, view: View) -> Array:
        """The value today of 1 paid at `time`."""
        rate = Factor(as_curve(self.rate), jnp.asarray, view.shift.rate)
        return jnp.exp(-integrate([rate], *view.span(time[None]), rough=view.rough)[0])

    def _increments(self, times: Array, view: View, other: "BlackScholes | None" = None) -> Array:
        """The covariance of log returns in each period, with `other`'s volatility in columns."""
        m, shift = self.assets, view.shift
        chosen = np.arange(m) if view.assets is None else view.assets
        same = chosen[:, None] == chosen
        vols = [
            Factor(as_curve(self.vol), lambda x: view.per_asset(x, m)[:, None], shift.vol),
            Factor(as_curve((other or self).vol), lambda x: view.per_asset(x, m)[None], shift.vol),
        ]
        if m == 1:
            return integrate(vols, *view.span(times), rough=view.rough)

        def pairs(x: Array) -> Array:
            if x.ndim and view.assets is not None:
                x = x[chosen[:, None], chosen]
            return jnp.where(same, 0.0, (x + x.T) / 2)

        correlation = Factor(as_curve(self.correlation), pairs, shift.correlation, offset=same)
        return integrate([*vols, correlation], *view.span(times), rough=view.rough)
