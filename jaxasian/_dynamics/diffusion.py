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

from jaxasian._base.assets import ALL, Named
from jaxasian._base.checks import Check, as_labelled, enforce, finite
from jaxasian._base.modes import standard_modes
from jaxasian._base.names import Names
from jaxasian._base.numerics import epsilon, safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.smoothness import compares
from jaxasian._dynamics.driven import Driven, Stepping, require_per_asset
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
    static is one number, or one for each asset.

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
        fields = dataclasses.fields(type(self))  # type: ignore[arg-type]
        return {field.name: ALL for field in fields if not field.metadata.get("static")}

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
        if "vol" not in self.asset_axes:
            name = type(self).__name__
            raise ValueError(f"{name} has no field vol: define bumped, which says what vega moves")
        return evolve(self, vol=vars(self)["vol"] + vol)

    def checks(self) -> Iterator[Check]:
        """Yield the conditions on the parameters. By default they only have to be finite."""
        yield from (finite(name, getattr(self, name)) for name in self.asset_axes)


@record
class Diffusions(Driven):
    """One `Diffusion` for all assets."""

    diffusion: Diffusion
    correlation: Any

    drivers = property(lambda self: self.diffusion.drivers)
    order = property(lambda self: self.diffusion.order)

    def stepping(self, assets: int, view: View, edges: Array) -> Stepping:
        each = jax.tree.map(lambda x: view.per_asset(x, assets), self.diffusion)
        if view.shift.vol is not None:
            each = jax.vmap(type(each).bumped)(each, view.shift.vol)
        scheme = EachAsset(each)
        return Stepping(scheme, (edges[:, :-1], jnp.diff(edges)), scheme.vols(edges[0]))

    def checks(self, forwards: Any, horizon: Array | None, names: Names | None) -> Iterator[Check]:
        if self.diffusion.order not in (1, 2):
            raise ValueError(f"order is {self.diffusion.order!r}: give 1 or 2")
        for name in self.diffusion.asset_axes:
            require_per_asset(name, getattr(self.diffusion, name), forwards.assets)
        yield from self.diffusion.checks()
        if horizon is not None:
            each = jax.tree.map(lambda x: View().per_asset(x, forwards.assets), self.diffusion)
            starts, drifts = _martingale_misses(*lax.stop_gradient((EachAsset(each), horizon)))
            name = f"read(start()) of {type(each).__name__}"
            yield Check(
                abs(starts - 1) < _DRIFT, name, starts, "a price over its forward is 1 today"
            )
            name = f"the drift of {type(each).__name__} over the trade's life"
            yield Check(~(drifts > _DRIFT), name, drifts, _NO_MARTINGALE)

    def needs_horizon(self) -> bool:
        return True


@record
class EachAsset(Scheme):
    """A `Diffusion` whose fields have an entry for each asset, run on every asset and path."""

    diffusion: Diffusion

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.diffusion.order

    def start(self, moves: Array) -> Any:
        def one(diffusion: Diffusion, _: Array) -> Any:
            return jax.tree.map(lambda x: jnp.asarray(x, moves.dtype), diffusion.start())

        return self._everywhere(one, moves)

    def step(self, state: Any, row: tuple[Array, Array], noise: Array) -> Any:
        noise = jnp.moveaxis(noise.reshape(self.diffusion.drivers, -1, noise.shape[-1]), 0, -1)
        # A step of no length does not count, but must have finite derivatives.
        t, dt = row[0], jnp.where(row[1] > 0, row[1], epsilon())
        return self._everywhere(lambda one, x, dw: one.step(x, t, dt, dw), state, noise)

    def read(self, state: Any) -> Array:
        return self._everywhere(type(self.diffusion).read, state)

    def vols(self, edges: Array) -> Array:
        """Judge each asset's volatility over each step from a few fixed paths, `(S, M)`."""
        states, steps = self.pilot_paths(edges)
        squares = (jnp.diff(jax.vmap(self.read)(states), axis=0) ** 2).mean(axis=-1)
        return safe_sqrt(safe_divide(squares, (steps[:, : squares.shape[1]] ** 2).mean(axis=-1)))

    def pilot_paths(self, edges: Array) -> tuple[Any, Array]:
        """The states of a few fixed paths at each edge, and their Brownian motions' steps."""
        assets, spans = len(jax.tree.leaves(self)[0]), jnp.diff(edges)
        shape = len(spans), self.diffusion.drivers * assets, PILOT_PATHS
        steps = fixed_normals(shape) * safe_sqrt(spans)[:, None, None]
        start = self.start(jnp.zeros((assets, PILOT_PATHS)))
        states = take_steps(self, start, (edges[:-1], spans), steps, spans > 0)
        return with_start(start, states), steps

    def drift_rate(self, state: Any, t: Array, dt: Array) -> Array:
        """How fast each path's `read` is expected to grow over one step, by a rule of degree 3."""
        drivers, now = self.diffusion.drivers, self.read(state)

        def after(dw: Array) -> Array:
            noise = jnp.repeat(dw, len(now))[:, None] + jnp.zeros(now.shape[1])
            return self.read(self.step(state, (t, dt), noise))

        points = jnp.sqrt(drivers * dt) * np.vstack([np.eye(drivers), -np.eye(drivers)])
        return (jax.vmap(after)(points).mean(axis=0) - now) / dt

    def _everywhere(self, function: Callable[..., Any], *arrays: Any) -> Any:
        on_paths = jax.vmap(function, (None, *[0] * len(arrays)))
        return jax.vmap(on_paths)(self.diffusion, *arrays)


@jax.jit
def _martingale_misses(scheme: EachAsset, horizon: Array) -> tuple[Array, Array]:
    """Find each asset's first `read`, and the drift that its typical path gathers by a horizon.

    A scheme's own error shrinks with its step, while a true drift stays. So the rate is found for
    two steps, and only what their difference cannot explain counts.
    """
    edges, dt = jnp.linspace(0, horizon, _CHECKED_STEPS + 1), horizon / _CHECKED_STEPS
    states, steps = scheme.pilot_paths(edges)
    states = jax.tree.map(lambda x: x[:-1], states)
    rates = jax.vmap(jax.vmap(scheme.drift_rate, (0, 0, None)), (None, None, 0))
    long, short = rates(states, edges[:-1], dt / np.array([2, 8]))
    sure = jnp.maximum(abs(short) - 2 * abs(long - short), 0.0)
    first = jax.tree.map(lambda x: x[0], states)
    # A step that may jump can have its drift made up for by rare draws, which the rule never sees.
    seen = not compares(partial(scheme.step, first, (edges[0], dt)), steps[0])
    return scheme.read(first)[:, 0], seen * jnp.median(dt * sure.sum(axis=0), axis=-1)
