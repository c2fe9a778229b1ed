"""Dynamics of any state, given by one step of one asset."""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian import boomerang
from jaxasian._base.assets import ALL, Named
from jaxasian._base.checks import Check, as_labelled, as_parameters, enforce, finite
from jaxasian._base.modes import standard_modes
from jaxasian._base.names import Names
from jaxasian._base.numerics import as_floats, epsilon, safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, record, static
from jaxasian._contracts.smoothness import compares
from jaxasian._curves.integrals import integrate
from jaxasian._dynamics.driven import Driven, Stepping, require_per_asset
from jaxasian._dynamics.dynamics import correlation_factor
from jaxasian._problems.paths import PILOT_PATHS, fixed_normals
from jaxasian._problems.scheme import Scheme
from jaxasian._problems.simulator import take_steps, with_start
from jaxasian._problems.view import View

_DRIFT = 3e-4
"""A drift of this share of the forward is refused. Rounding in float32 can feign a tenth of it."""
_CHECKED_STEPS = 32
_NO_MARTINGALE = (
    "read(state) must be a martingale, since it is the price over its forward: take the drift out "
    "of step, and put it into the market's dividend"
)


class Diffusion(Named, abc.ABC):
    """How one asset's price over its forward moves in time steps, for use in a `DiffusionMarket`.

    A subclass is decorated with `record` and defines `start`, `step` and `read`. They are written
    for one asset on one path, with a state that is any pytree of numbers. Each field that is not
    static is one number, or one for each asset. A `JointDiffusion` has neither limit.

    Attributes:
        drivers: The number of Brownian motions that move an asset. The first has the market's
            correlation with those of other assets and with exchange rates. Any others are
            independent of everything.
        order: The weak order of `step`, which is 1 for Euler's scheme, or 2. Results on several
            grids are extrapolated by it, and their difference is part of every error.

    Examples:
        >>> import jaxasian as ja
        >>> @ja.extend.record
        ... class Bachelier(ja.extend.Diffusion):
        ...     vol: float
        ...
        ...     def start(self):
        ...         return 1.0
        ...
        ...     def step(self, state, t, dt, dw):
        ...         return state + self.vol * dw[0]
        ...
        ...     def read(self, state):
        ...         return state
        >>> ja.extend.DiffusionMarket([100, 90], Bachelier([0.2, 0.3]), correlation=0.4).assets
        2
    """

    drivers: ClassVar[int] = 1
    order: ClassVar[int] = 1

    @standard_modes()
    def __post_init__(self) -> None:
        vars(self).update({x: as_labelled(x, getattr(self, x), 0, 1) for x in self.asset_axes})
        self.settle_names()
        enforce(self.checks())

    @property
    def asset_axes(self) -> dict[str, slice]:  # type: ignore[override]
        return dict.fromkeys(self._numeric_fields, ALL)

    @property
    def _numeric_fields(self) -> list[str]:
        fields = dataclasses.fields(type(self))  # type: ignore[arg-type]
        return [field.name for field in fields if not field.metadata.get("static")]

    @abc.abstractmethod
    def start(self) -> Any:
        """The state today."""

    @abc.abstractmethod
    def step(self, state: Any, t: Array, dt: Array, dw: Array) -> Any:
        """Move the state from time `t` to `t + dt`, given the Brownian motions' changes `dw`."""

    @abc.abstractmethod
    def read(self, state: Any) -> Array:
        """The price over its forward, which must be a martingale that starts at 1."""

    def bumped(self, vol: Array) -> Self:
        """Add to the volatility, as `vega` and ladders do. By default that is the field `vol`."""
        if "vol" not in self._numeric_fields:
            name = type(self).__name__
            raise ValueError(f"{name} has no field vol: define bumped, which says what vega moves")
        return evolve(self, vol=vars(self)["vol"] + vol)

    def checks(self) -> Iterator[Check]:
        """Yield the conditions on the parameters. By default they only have to be finite."""
        for name in self._numeric_fields:
            yield from (finite(name, x) for x in jax.tree.leaves(getattr(self, name)))


class JointDiffusion(Diffusion):
    """Dynamics that step all assets together, so that each one's move may depend on the others.

    It is written as a `Diffusion` is, but for all `M` assets on one path: `dw` has the shape
    `(drivers, M)`, and `read` returns `M` martingales. Its fields may be arrays of any shape, such
    as tables, and are not matched to the assets by name.

    Examples:
        >>> import jax.numpy as jnp, jaxasian as ja
        >>> @ja.extend.record
        ... class Contagion(ja.extend.JointDiffusion):
        ...     vol: list[float]
        ...
        ...     def start(self):
        ...         return jnp.zeros(len(self.vol))
        ...
        ...     def step(self, logs, t, dt, dw):  # Each volatility rises as the whole basket falls.
        ...         vol = self.vol * (1 - jnp.tanh(logs.mean()))
        ...         return logs + vol * dw[0] - vol**2 * dt / 2
        ...
        ...     def read(self, logs):
        ...         return jnp.exp(logs)
        >>> ja.extend.DiffusionMarket([100, 90], Contagion([0.2, 0.3]), correlation=0.4).assets
        2
    """

    @standard_modes()
    def __post_init__(self) -> None:
        vars(self).update({x: as_parameters(x, getattr(self, x)) for x in self._numeric_fields})
        enforce(self.checks())

    @property
    def asset_axes(self) -> dict[str, slice]:  # type: ignore[override]
        return {}


@record
class Diffusions(Driven):
    """One `Diffusion` for all assets."""

    diffusion: Diffusion
    correlation: Any

    drivers = property(lambda self: self.diffusion.drivers)
    order = property(lambda self: self.diffusion.order)

    def stepping(self, assets: int, view: View, edges: Array) -> Stepping:
        scheme = self._scheme(assets, view)
        return Stepping(scheme, (edges[:, :-1], jnp.diff(edges)), scheme.vols(edges[0]))

    def checks(self, forwards: Any, horizon: Array | None, names: Names | None) -> Iterator[Check]:
        if self.diffusion.order not in (1, 2):
            raise ValueError(f"order is {self.diffusion.order!r}: give 1 or 2")
        for name in self.diffusion.asset_axes:
            require_per_asset(name, getattr(self.diffusion, name), forwards.assets)
        yield from self.diffusion.checks()
        if horizon is not None:
            scheme, kind = self._scheme(forwards.assets, View()), type(self.diffusion).__name__
            starts, drifts = _martingale_errors(
                *lax.stop_gradient((scheme, self.correlation, horizon))
            )
            today = "a price over its forward is 1 today"
            yield Check(abs(starts - 1) < _DRIFT, f"read(start()) of {kind}", starts, today)
            name = f"the drift of {kind} over the trade's life"
            yield Check(~(drifts > _DRIFT), name, drifts, _NO_MARTINGALE)

    def needs_horizon(self) -> bool:
        return True

    def splits_by_asset(self) -> bool:
        return not isinstance(self.diffusion, JointDiffusion)

    def _scheme(self, assets: int, view: View) -> "EachAsset":
        diffusion, vol = self.diffusion, view.shift.vol
        if isinstance(diffusion, JointDiffusion):
            return AllAssets(diffusion if vol is None else diffusion.bumped(vol), assets)
        each = jax.tree.map(lambda x: view.per_asset(x, assets), diffusion)
        each = each if vol is None else jax.vmap(type(each).bumped)(each, vol)
        return EachAsset(each, assets if view.assets is None else len(view.assets))


@record
class EachAsset(Scheme):
    """A `Diffusion` whose fields have an entry for each asset, run on every asset and path."""

    diffusion: Diffusion
    assets: int = static()

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.diffusion.order

    def start(self, moves: Array) -> Any:
        def one(diffusion: Diffusion, _: Array) -> Any:
            return jax.tree.map(lambda x: jnp.asarray(x, moves.dtype), diffusion.start())

        return self._everywhere(one, moves)

    def step(self, state: Any, row: tuple[Array, Array], noise: Array) -> Any:
        # A step of no length does not count, but must have finite derivatives.
        t, dt = row[0], jnp.where(row[1] > 0, row[1], epsilon())
        return self._everywhere(
            lambda one, x, dw: one.step(x, t, dt, dw), state, self._by_driver(noise)
        )

    def read(self, state: Any) -> Array:
        return self._everywhere(type(self.diffusion).read, state)

    def vols(self, edges: Array) -> Array:
        """Judge each asset's volatility over each step from a few fixed paths, `(S, M)`."""
        states, steps = self.pilot_paths(edges)
        squares = (jnp.diff(jax.vmap(self.read)(states), axis=0) ** 2).mean(axis=-1)
        return safe_sqrt(safe_divide(squares, (steps[:, : squares.shape[1]] ** 2).mean(axis=-1)))

    def pilot_paths(self, edges: Array) -> tuple[Any, Array]:
        """The states of a few fixed paths at each edge, and their Brownian motions' steps."""
        assets, spans = self.assets, jnp.diff(edges)
        shape = len(spans), self.diffusion.drivers * assets, PILOT_PATHS
        steps = fixed_normals(shape) * safe_sqrt(spans)[:, None, None]
        start = self.start(jnp.zeros((assets, PILOT_PATHS)))
        states = take_steps(self, start, (edges[:-1], spans), steps, spans > 0)
        return with_start(start, states), steps

    def drift_rate(self, state: Any, t: Array, factors: Array, dt: Array) -> Array:
        """How fast each path's `read` is expected to grow over one step, by a rule of degree 3."""
        now = self.read(state)

        def after(dw: Array) -> Array:
            return self.read(self.step(state, (t, dt), dw[:, None] + jnp.zeros(now.shape[1])))

        points = jnp.sqrt(len(factors) * dt) * jnp.vstack([factors, -factors])
        return (jax.vmap(after)(points).mean(axis=0) - now) / dt

    def noise_factors(self, correlation: Any, edges: Array) -> Array:
        """For each step, rows whose products add up to the covariance of all that an asset sees."""
        rows = jnp.repeat(jnp.eye(self.diffusion.drivers), self.assets, axis=1)
        return jnp.tile(rows, (len(edges) - 1, 1, 1))

    def _by_driver(self, noise: Array) -> Array:
        return jnp.moveaxis(noise.reshape(self.diffusion.drivers, -1, noise.shape[-1]), 0, -1)

    def _everywhere(self, function: Callable[..., Any], *arrays: Any) -> Any:
        on_paths = jax.vmap(function, (None, *[0] * len(arrays)))
        return jax.vmap(on_paths)(self.diffusion, *arrays)


@record
class AllAssets(EachAsset):
    """A `JointDiffusion`, run on every path."""

    def start(self, moves: Array) -> Any:
        state = self._everywhere(lambda diffusion, _: as_floats(diffusion.start()), moves)
        if (shape := jax.eval_shape(self.read, state).shape[:-1]) != (self.assets,):
            name, wanted = type(self.diffusion).__name__, f"one for each of {self.assets} assets"
            raise ValueError(f"read of {name} returns the shape {shape}: return {wanted}")
        return state

    def noise_factors(self, correlation: Any, edges: Array) -> Array:
        pairs = correlation_factor(correlation, self.assets, View())
        means = integrate([pairs], edges[0], edges[1:], rough=False) / (edges[1] - edges[0])
        rows = jnp.tile(jnp.eye(self.diffusion.drivers * self.assets), (len(means), 1, 1))
        return rows.at[:, : self.assets, : self.assets].set(boomerang.cholesky(means).mT)

    def _by_driver(self, noise: Array) -> Array:
        return noise.reshape(self.diffusion.drivers, -1, noise.shape[-1])

    def _everywhere(self, function: Callable[..., Any], *arrays: Any) -> Any:
        return jax.vmap(partial(function, self.diffusion), -1, -1)(*arrays)


@jax.jit
def _martingale_errors(scheme: EachAsset, correlation: Any, horizon: Array) -> tuple[Array, Array]:
    """Find each asset's first `read`, and the drift that its typical path gathers by a horizon.

    A scheme's own error shrinks with its step, while a true drift stays. So the rate is found for
    two steps, and only what their difference cannot explain counts.
    """
    edges, dt = jnp.linspace(0, horizon, _CHECKED_STEPS + 1), horizon / _CHECKED_STEPS
    states, steps = scheme.pilot_paths(edges)
    states = jax.tree.map(lambda x: x[:-1], states)
    rates = jax.vmap(jax.vmap(scheme.drift_rate, (0, 0, 0, None)), (None, None, None, 0))
    factors = scheme.noise_factors(correlation, edges)
    long, short = rates(states, edges[:-1], factors, dt / np.array([2, 8]))
    sure = jnp.maximum(abs(short) - 2 * abs(long - short), 0.0)
    first = jax.tree.map(lambda x: x[0], states)
    # A step that may jump can have its drift made up for by rare draws, which the rule never sees.
    seen = not compares(partial(scheme.step, first, (edges[0], dt)), steps[0])
    return scheme.read(first)[:, 0], seen * jnp.median(dt * sure.sum(axis=0), axis=-1)
