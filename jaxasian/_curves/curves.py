"""Functions of time for volatilities, rates, dividends and correlations."""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.assets import by_asset, keep_names, settle_names
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_array,
    as_labelled,
    as_parameters,
    enforce,
    finite,
    inspectable,
    require_type,
)
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import epsilon, safe_sqrt
from jaxasian._base.pytree import record, static
from jaxasian._base.rows import Rows
from jaxasian._base.tags import labelled_like

Term = tuple[Array, Array | None]
"""`amplitude * exp(-decay * t)`; both have cells on the first axis, and None is no decay."""


class Curve(abc.ABC):
    """A function of time, in years from today, whose values are arrays of one shape."""

    @abc.abstractmethod
    def __call__(self, t: Numbers) -> Array:
        """The values at times `t`, of shape `t.shape + self.shape`."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return tuple(jax.eval_shape(lambda: self(0.5)).shape)

    def knots(self) -> Array:
        """The times at which the curve may jump."""
        return jnp.zeros(0)

    def terms(self, pieces: Array) -> list[Term] | None:
        """The curve as a sum of exponentials on cells that lie after `pieces` of its knots.

        None if it has no such form, and is to be integrated by quadrature.
        """
        return None

    def extremes(self) -> dict[str, Array] | None:
        """Named values that all others lie between; None if the curve has to be sampled."""
        return None

    def checks(self) -> Iterator[Check]:
        """Conditions on the curve's own parameters."""
        yield from ()


@record
class Constant(Curve):
    """How the integrator sees a plain array."""

    value: Array

    def __call__(self, t: Numbers) -> Array:
        return jnp.broadcast_to(self.value, jnp.shape(t) + self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.value)

    def terms(self, pieces: Array) -> list[Term]:
        return [(jnp.asarray(self.value)[None], None)]

    def extremes(self) -> dict[str, Array]:
        return {"": self.value}


def as_curve(value: Any) -> Curve:
    """A curve, or an array as a constant one."""
    return value if isinstance(value, Curve) else Constant(value)


@record
class ExponentialDecay(Curve):
    """The curve `final + (initial - final) * exp(-t / tau)`, integrated in closed form."""

    initial: Numbers
    final: Numbers
    tau: Numbers

    @standard_modes()
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            given = as_labelled(name, value, 0, 1, 2)
            vars(self)[name] = by_asset(name, given, matrix=given.values.ndim == 2)
        settle_names(self)
        shapes = self.initial.shape, self.final.shape, self.tau.shape
        if len(set(shapes) - {(), (1,)}) > 1:
            raise ValueError(
                f"initial, final and tau have shapes {shapes}: give numbers or arrays of one shape"
            )
        enforce(self.checks())

    @standard_modes()
    def __call__(self, t: Numbers) -> Array:
        t = _align(t, self.shape)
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
        return 1 / jnp.clip(self.tau, epsilon() ** 1.25, 1e18)


@record
class Piecewise(Curve):
    """A step function: `values[k]` holds up to `times[k]`, and the last one for ever."""

    times: Numbers
    values: Numbers

    @standard_modes()
    def __post_init__(self) -> None:
        times, values = read_term_structure("times", self.times, "values", self.values)
        vars(self).update(times=times, values=values)
        keep_names(self)

    @classmethod
    @standard_modes()
    def from_implied_vols(cls, expiries: Numbers, vols: Numbers) -> "Piecewise":
        """The volatility that reproduces implied `vols`, one row an expiry."""
        expiries, vols = read_term_structure("expiries", expiries, "vols", vols)
        with jax.ensure_compile_time_eval():
            variance = _align(expiries, vols.shape[1:]) * vols**2
            growing = jnp.diff(variance, axis=0, prepend=0.0) >= -8 * epsilon() * variance
            falling = (
                "the implied variance, vol^2 x expiry, falls here from the expiry before, "
                "which is a calendar arbitrage; raise this vol or lower the earlier one"
            )
            enforce(
                [
                    Check(vols >= 0, "vols", vols, "a volatility cannot be negative"),
                    Check(growing, "vols", vols, falling),
                ]
            )
            valid = jnp.where((growing & (vols >= 0)).all(), 1.0, jnp.nan)
            return cls(expiries, labelled_like(vols, valid * safe_sqrt(slopes(expiries, variance))))

    @classmethod
    @standard_modes()
    def from_zero_rates(cls, times: Numbers, rates: Numbers) -> "Piecewise":
        """The short rate that reproduces continuously compounded zero `rates`."""
        times, rates = read_term_structure("times", times, "rates", rates)
        with jax.ensure_compile_time_eval():
            return cls(
                times, labelled_like(rates, slopes(times, _align(times, rates.shape[1:]) * rates))
            )

    @standard_modes()
    def __call__(self, t: Numbers) -> Array:
        return jnp.asarray(self.values)[jnp.searchsorted(self.knots(), jnp.asarray(t))]

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.values)[1:]

    def knots(self) -> Array:
        return self.times[:-1]

    def terms(self, pieces: Array) -> list[Term]:
        return [(jnp.asarray(self.values)[pieces], None)]

    def extremes(self) -> dict[str, Array]:
        return {".values": self.values}

    def checks(self) -> Iterator[Check]:
        return _term_structure_checks("times", self.times, "values", self.values)


@record
class FunctionCurve(Curve):
    """The curve `function(parameters, t)`, integrated by quadrature.

    `function` takes one time and must be traceable. List the times where it jumps or kinks in
    `breaks`; otherwise the error of the quadrature there shows up in `stderr`.
    """

    function: Callable[[Any, Array], Any] = static()
    parameters: Any
    breaks: Numbers = dataclasses.field(default=None, kw_only=True)

    @standard_modes()
    def __post_init__(self) -> None:
        require_type("function", self.function, Callable, "a function of (parameters, t)")
        parameters = as_parameters("parameters", self.parameters)
        vars(self).update(parameters=jax.tree.map(_square_if_matrix, parameters))
        if self.breaks is not None:
            vars(self).update(breaks=as_array("breaks", self.breaks, 1))
        keep_names(self)
        enforce(self.checks())

    @standard_modes()
    def __call__(self, t: Numbers) -> Array:
        t = jnp.asarray(t, float)
        values = jax.vmap(lambda s: jnp.asarray(self.function(self.parameters, s), float))(
            t.ravel()
        )
        return values.reshape(t.shape + values.shape[1:])

    def knots(self) -> Array:
        return super().knots() if self.breaks is None else self.breaks

    def checks(self) -> Iterator[Check]:
        yield from (finite("parameters", leaf) for leaf in jax.tree.leaves(self.parameters))
        if self.breaks is not None:
            yield finite("breaks", self.breaks)


@record
class Blend(Curve):
    """A weighted sum of curves, each weight a number or an array of the curves' shape."""

    curves: tuple[Curve, ...]
    weights: Array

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


def read_term_structure(
    times_name: str, times: Numbers, values_name: str, values: Numbers
) -> tuple[Array, Array]:
    """Increasing positive times and one row of values for each, as checked arrays."""
    schedule, table = as_labelled(times_name, times, 1), as_labelled(values_name, values)
    times, shape = schedule.values, table.values.shape
    if shape[:1] != times.shape:
        raise ValueError(
            f"{values_name} has shape {shape} but there are {len(times)} {times_name}: "
            "give one row for each"
        )
    table = Rows(times_name, schedule).arrange(values_name, table)
    if len(shape) == 1:
        values = as_array(values_name, table.values)
    else:
        values = by_asset(values_name, table, matrix=len(shape) == 3)
    enforce(_term_structure_checks(times_name, times, values_name, values))
    return times, values


def slopes(times: Array, integrals: Array) -> Array:
    """The constant rates between `times` that add up to `integrals`."""
    widths = _align(jnp.diff(times, prepend=0.0), integrals.shape[1:])
    return jnp.diff(integrals, axis=0, prepend=0.0) / widths


def _term_structure_checks(
    times_name: str, times: Array, values_name: str, values: Array
) -> Iterator[Check]:
    yield finite(times_name, times)
    yield finite(values_name, values)
    xp, times = inspectable(times)
    increasing = xp.diff(times, prepend=0.0) > 0
    yield Check(increasing, times_name, times, "give positive times sorted in increasing order")


def _square_if_matrix(leaf: Array) -> Array:
    """Line up the rows and columns of a parameter that has the same labels along both."""
    given = as_labelled("parameters", leaf)
    if leaf.ndim == 2 and all(given.axes) and set(given.axes[0] or ()) == set(given.axes[1] or ()):
        return by_asset("parameters", given, matrix=True)
    return leaf


def _align(t: Numbers, shape: tuple[int, ...]) -> Array:
    t = jnp.asarray(t)
    return t.reshape(t.shape + (1,) * len(shape))
