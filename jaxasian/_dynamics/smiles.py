"""Local volatility: each asset's smile, turned into steps of the cubic scheme."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import splines
from jaxasian._base.checks import Check, inspectable
from jaxasian._base.names import Names
from jaxasian._base.notices import warn
from jaxasian._base.numerics import at_least, clipped, running_sum, safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, is_traced, record
from jaxasian._base.side_by_side import vectorized
from jaxasian._contracts.padding import used_fixings
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import NEGATIVE, Geometric
from jaxasian._curves.integrals import cut_time, integrate
from jaxasian._dynamics import cubic
from jaxasian._dynamics.cubic import Cubic
from jaxasian._dynamics.dynamics import Dynamics, Integral, correlation_factor
from jaxasian._dynamics.european_check import EuropeanErrors
from jaxasian._dynamics.smile_checks import variance_checks
from jaxasian._forwards.carry import Carry
from jaxasian._problems.grid import Cells, TimeGrid
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.scheme import LogScheme, merge_steps, strides
from jaxasian._problems.stepped import Stepped
from jaxasian._problems.view import View
from jaxasian._smiles.mapping import map_smiles
from jaxasian._smiles.slide import Slid, Slide
from jaxasian._smiles.smile import Smile, Steps
from jaxasian._smiles.spline_smile import SplineSmile
from jaxasian._smiles.spline_table import Splines
from jaxasian._smiles.valid_range import ValidRange

_PARTS = 4
"""Covariances are added up over so many parts of each step."""
_PARTS_FOR_QUADRATURE = 16
"""A user's function may jump anywhere, and so needs more parts."""
_NUDGE = 1 + 1e-5
"""Knots are moved off the fixings by this factor, since an empty cell would lose a derivative."""
A_SMILE = "a smile such as SSVI(0.2, -0.6, 0.8), or a list with one for each asset"
_LOWEST_LOG = -30.0
"""This floor keeps the vega of a shifted price finite in float32."""
_LEAST_VARIANCE = 1e-14
"""A variance per year that no price can tell from 0."""
OUTLASTING = 2
"""Past this multiple of the last quoted expiry, most of a trade's variance is a guess."""


@record
class Smiles(Dynamics):
    """Each asset's volatility depends on time and on its own price.

    Attributes:
        smiles: One smile for all assets, or a tuple with one for each.
        correlation: The correlation of the assets' Brownian motions.
    """

    smiles: Smile | tuple[Smile, ...]
    correlation: Any

    needs_noise: ClassVar[bool] = False
    """Whether the scheme reads standard normals off the steps, which therefore must not vanish."""

    def problem(
        self, terms: Terms, forwards: Carry, view: View, slide: Slide | None = None
    ) -> Stepped:
        """With a `slide`, the smiles answer a move of the spots by that alone."""
        grid = TimeGrid.of(terms, view, Cubic.order)
        smiles = Tabulation(self, forwards, view, slide)
        cells, at_edges = smiles.cells(grid), smiles.forwards_at(grid.edges)
        increments, variances = cells.by_step(cells.covariances), cells.by_step(cells.variances)
        on_grids = Sampled.cubic, grid, at_edges, variances
        resting, valid = smiles._replace(slide=None).on_grids(*on_grids)
        rows = resting if slide is None else smiles.on_grids(*on_grids)[0]

        def per_asset(values: list[Any]) -> Array:
            return view.per_asset(jnp.array(values, float), forwards.assets)

        def lognormal(increments: Array) -> Lognormal:
            like = forwards.lognormal(terms, view, increments)
            return evolve(like, discount=like.discount * jnp.where(valid, 1.0, jnp.nan))

        shifts = per_asset([smile.displacement() for smile in self.listed])
        marks = [slide is None and not smile.follows_forward() for smile in self.listed]
        scheme = LogScheme(shifts, Cubic.order, per_asset(marks) if any(marks) else None)
        tables = lax.stop_gradient((self.smiles, grid.edges, at_edges, variances, resting))
        errors = EuropeanErrors(*tables, view.assets, view.refinement)
        vols, positive = jnp.broadcast_to(1 - shifts, variances.shape), (shifts >= 0).all()
        inputs = lax.stop_gradient((self.smiles, cells, grid.edges, at_edges))
        off_forward = VariancesOffForward(*inputs, view.assets)
        fields = {"positive": positive, "european_errors": errors, "off_forward": off_forward}
        return Stepped.on(grid, cells, increments, scheme, rows, vols, lognormal, **fields)

    def correlations(self, edges: Array, assets: int, view: View) -> Array:
        """The mean correlation of the Gaussian path between each two edges, `(K, M, M)`."""
        pairs = correlation_factor(self.correlation, assets, view)
        total = integrate([pairs], edges[0], edges[1:], rough=view.rough)
        return safe_divide(total, jnp.diff(edges)[:, None, None])

    def outside_covariances(
        self, terms: Terms, forwards: Carry, view: View, integral: Integral
    ) -> Array:
        cells = Tabulation(self, forwards, view).cells(TimeGrid.of(terms, view, Cubic.order))
        vols = safe_sqrt(safe_divide(cells.variances, jnp.diff(cells.edges)[:, None]))
        return cells.by_step(vols[..., None] * integral([], cells.edges[1:]))

    def checks(
        self, forwards: Carry, horizon: Array | None, names: Names | None
    ) -> Iterator[Check]:
        if isinstance(self.smiles, tuple) and len(self.smiles) != forwards.assets:
            count = f"{len(self.smiles)} entries for {forwards.assets} assets"
            raise ValueError(f"smile has {count}: give {A_SMILE}")
        for smile in self.listed:
            yield from smile.checks(horizon)
        if horizon is not None and not all(smile.surely_valid() for smile in self.listed):
            yield from variance_checks(self.smiles, forwards, horizon, names)

    def contract_checks(self, terms: Terms) -> Iterator[Check]:
        self._warn_if_outlasted(terms)
        for smile in self.listed if isinstance(terms.underlying, Geometric) else ():
            _, shift = inspectable(smile.displacement())
            yield Check(shift >= 0, "shift", shift, NEGATIVE)

    def _warn_if_outlasted(self, terms: Terms) -> None:
        fitted = {i: x.expiries for i, x in enumerate(self.listed) if isinstance(x, SplineSmile)}
        if not fitted or is_traced((terms, fitted)):
            return
        used, times = np.asarray(used_fixings(terms, len(self.listed))), np.asarray(terms.times)
        for asset, expiries in fitted.items():
            last = np.asarray(expiries)[-1]
            dates = used[:, asset] if isinstance(self.smiles, tuple) else used.any(axis=1)
            if times[dates].max(initial=0) > OUTLASTING * last:
                which = f" of asset {asset}" if len(self.listed) > 1 else ""
                warn(
                    f"a trade lasts over {OUTLASTING} times as long as the quotes of the smile"
                    f"{which}, which end after {last:.3g} years: the smile is taken to stay as it "
                    "is from then on, so give it later quotes"
                )

    def needs_quadrature(self) -> bool:
        return any(smile.needs_quadrature() for smile in self.listed)

    def follows_forwards(self) -> bool:
        return all(smile.follows_forward() for smile in self.listed)

    def needs_horizon(self) -> bool:
        return self.needs_quadrature() or not all(smile.surely_valid() for smile in self.listed)

    @property
    def listed(self) -> tuple[Smile, ...]:
        """The smiles as a tuple, which has one entry if one smile serves all assets."""
        return self.smiles if isinstance(self.smiles, tuple) else (self.smiles,)


class Tabulation(NamedTuple):
    """Smiles on some forwards, as a `view` reads them."""

    dynamics: Smiles
    forwards: Carry
    view: View
    slide: Slide | None = None

    def forwards_at(self, times: Array) -> Array:
        """The forwards that a smile of the price itself is read against."""
        view = self.view if self.slide is None else self.view.without_spot_shift()
        return self.forwards.at(times, view)

    def cells(self, grid: TimeGrid) -> Cells:
        """Cut the steps into parts and at every knot, since a curve may jump within a step."""
        left, width = grid.edges[:-1, None], jnp.diff(grid.edges)[:, None]
        parts = _PARTS_FOR_QUADRATURE if self.dynamics.needs_quadrature() else _PARTS
        inner = left + width * np.arange(1, parts) / parts
        ends = jnp.hstack([inner, grid.edges[1:, None]]).ravel()
        curves: list[Any] = [
            *self.dynamics.listed,
            *self.dynamics.curves(self.forwards.assets).values(),
        ]
        knots = _NUDGE * jnp.concatenate([curve.knots() for curve in curves])
        starts, widths, (part, _) = cut_time(grid.edges[0], ends, [knots])
        edges = jnp.append(starts, ends[-1])

        def deviations(smile: Smile, forwards: Array, vol: Array | None) -> Array:
            steps = Steps(edges, forwards, precise=True, rough=self.view.rough)
            found = _shifted(smile, steps, vol, jnp.zeros((len(widths), 1)))[:, 0]
            return safe_sqrt(found + self.dynamics.needs_noise * _LEAST_VARIANCE * widths)

        sizes = self._each(deviations, self.forwards_at(edges).T, self.view.shift.vol).T
        covariances = sizes[:, :, None] * sizes[:, None]
        if (assets := self.forwards.assets) > 1:
            covariances *= self.dynamics.correlations(edges, assets, self.view)
        return Cells(edges, sizes**2, covariances, part // parts, len(left))

    def for_problem(self, build: Callable[["Sampled"], Any], problem: Stepped) -> Any:
        """Build more tables for the steps of a problem, by grid, step and asset."""
        grid, cells = problem.grid, problem.cells
        inputs = self.forwards_at(grid.edges), cells.by_step(cells.variances)
        return self.on_grids(build, grid, *inputs)[0]

    def on_grids(
        self, build: Callable[["Sampled"], Any], grid: TimeGrid, forwards: Array, variances: Array
    ) -> tuple[Any, Array]:
        """Build each asset's tables on each grid, and say whether every local variance is valid."""
        cells = cubic.cell_count(self.view.refinement)
        slides = self.slide and Slide(*jnp.broadcast_arrays(*self.slide))

        def on_grid(stride: Array) -> tuple[Any, Array]:
            kept = grid.kept(stride)
            tabulate = partial(_tabulate, build, grid.edges[kept], cells, stride)
            rows = forwards[kept].T, merge_steps(variances, stride).T, self.view.shift.vol
            tables, valid = self._each(tabulate, *rows, slides)
            return jax.tree.map(lambda x: x.swapaxes(0, 1), tables), valid

        tables, valid = vectorized(on_grid)(strides(Cubic.order))
        return tables, valid.all()

    def _each(self, function: Callable[..., Any], *rows: Any) -> Any:
        return map_smiles(function, self.dynamics.smiles, self.view.assets, *rows)


@record
class VariancesOffForward:
    """The function that finds each cell's variances one deviation either side of the forward.

    The `forwards` are those at the `edges` of the steps, and `assets` are the indices in view.
    """

    smiles: Any
    cells: Cells
    edges: Array
    forwards: Array
    assets: Array | None

    def __call__(self) -> Array:
        """The variances, of shape `(2, K, M)`."""

        def variances(smile: Smile, forwards: Array, at_forward: Array) -> Array:
            steps = Steps(self.cells.edges, jnp.interp(self.cells.edges, self.edges, forwards))
            logs = safe_sqrt(running_sum(at_forward))[:, None] * np.array([-1, 1])
            return smile.variance(steps, logs)

        rows = self.forwards.T, self.cells.variances.T
        return map_smiles(variances, self.smiles, self.assets, *rows).T


class Sampled(NamedTuple):
    """One asset's smile on one grid, as the arguments of `Cubic.for_asset` and any `slid` smile."""

    relative: Callable[[Array], Array]
    variances: Array
    deviations: Array
    cells: int
    stride: Array
    slid: Slid | None

    def cubic(self) -> Cubic:
        """The tables of the cubic scheme."""
        return Cubic.for_asset(*self[:-1])

    def spline(self, function: Callable[[Array], Array]) -> Splines:
        """Tabulate a function of the log prices of each step."""
        values = function(self.deviations[:, None] * cubic.standard_nodes(self.cells))
        return Splines(splines.coefficients(values), cubic.WIDTH * self.deviations)

    def log_relative(self) -> Splines:
        """Tabulate the logarithm of the local variance over that at the forward."""
        return self.spline(lambda logs: jnp.log(self.relative(logs) + _LEAST_VARIANCE))


def _tabulate(
    build: Callable[[Sampled], Any],
    edges: Array,
    cells: int,
    stride: Array,
    smile: Smile,
    forwards: Array,
    variances: Array,
    vol: Array | None,
    slide: Slide | None,
) -> tuple[Any, Array]:
    """Tabulate one asset on one grid. Beyond what paths can reach, the smile is held flat."""
    steps = Steps(edges, forwards)
    valid_range = ValidRange.of(smile, steps, variances, cubic.standard_nodes(cells, stride))
    slid = slide and slide.of(smile, steps, valid_range.deviations)

    def relative(logs: Array) -> Array:
        logs = jnp.pad(clipped(logs, valid_range.low, valid_range.high), ((0, 0), (1, 0)))
        factors = 1.0 if slid is None else slid.factors(logs).at[:, 0].set(1.0)  # The centre stays.
        centre, others = jnp.split(_shifted(smile, steps, vol, logs, factors), [1], axis=1)
        return jnp.where(centre > 0, safe_divide(others, centre), 1.0)

    tables = build(Sampled(relative, variances, valid_range.deviations, cells, stride, slid))
    return tables, ~valid_range.faults.any() & jnp.isfinite(jax.tree.leaves(tables)[0]).all()


def _shifted(
    smile: Smile, steps: Steps, vol: Array | None, logs: Array, factors: Array | float = 1.0
) -> Array:
    """Each step's variance times some `factors`, after `vol` is added to the local volatility."""
    variances = factors * smile.variance(steps, logs)
    if vol is None:
        return variances
    shift = smile.displacement()  # The volatility that moves is that of the whole price.
    leverage = 1 + shift / (1 - shift) * jnp.exp(-at_least(logs, _LOWEST_LOG))
    return (safe_sqrt(variances) + vol * leverage * safe_sqrt(jnp.diff(steps.edges))[:, None]) ** 2
