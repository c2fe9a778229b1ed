"""Assets that each have a smile of their own, turned into steps of the cubic scheme."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import Check
from jaxasian._base.numerics import constant, safe_divide, safe_sqrt
from jaxasian._base.pytree import is_traced
from jaxasian._curves.curve import as_curve
from jaxasian._curves.integrals import cut_time, integrate
from jaxasian._markets import inputs
from jaxasian._problems.view import View
from jaxasian._schemes import cubic, witness
from jaxasian._schemes.cubic import Cubic
from jaxasian._schemes.grid import Grid
from jaxasian._schemes.stepped import merge_steps, strides
from jaxasian._smiles.smile import Smile, Steps
from jaxasian._smiles.survey import Survey

_PARTS, _PARTS_FOR_QUADRATURE = 4, 16
"""Covariances are added up over so many parts of each step. A function may jump anywhere."""
_NUDGE = 1 + 1e-5
"""Knots are moved off the fixings by this factor, since an empty cell would lose a derivative."""
_SEARCHED = np.append(0.0, np.append(np.geomspace(1e-9, 1 / 64, 25)[:-1], np.arange(1, 65) / 64))
"""The edges of the steps that are searched for a negative variance, as shares of the horizon."""
_LOWEST_LOG = -30.0
"""This floor keeps the vega of a shifted price finite in float32."""


class Cells(NamedTuple):
    """Short periods that make up the steps.

    Attributes:
        edges: Today, and then the end of each of `K` cells.
        deviations: Each log price's standard deviation over each cell at the forward, `(K, M)`.
        owners: The step that each cell belongs to.
        steps: The number of steps.
    """

    edges: Array
    deviations: Array
    owners: Array
    steps: int

    def by_step(self, values: Array) -> Array:
        """Add up the cells of each step."""
        return jax.ops.segment_sum(values, self.owners, self.steps, indices_are_sorted=True)


class SeparateSmiles(NamedTuple):
    """The smiles of a market, as a `view` reads them.

    Attributes:
        smiles: One smile for all assets, or a tuple with one for each.
        assets: The number of the market's assets.
        forwards: A function from sorted times to the forwards of the assets in view, `(N, M)`.
        view: The shifts, and the assets that the contract is on.
    """

    smiles: Smile | tuple[Smile, ...]
    assets: int
    forwards: Callable[[Array], Array]
    view: View

    def shifts(self) -> Array:
        """The displacement of each asset in view."""
        values = jnp.array([smile.displacement() for smile in listed(self.smiles)], float)
        return self.view.per_asset(values, self.assets)

    def absolute(self) -> Array | None:
        """Mark the assets in view whose smiles do not follow the forward, if there are any."""
        marks = [not smile.follows_forward() for smile in listed(self.smiles)]
        return self.view.per_asset(jnp.array(marks, float), self.assets) if any(marks) else None

    def cells(self, grid: Grid, correlation: Any) -> Cells:
        """Cut the steps into parts and at every knot, since a curve may jump within a step."""
        left, width = grid.edges[:-1, None], jnp.diff(grid.edges)[:, None]
        sampled = any(smile.needs_quadrature() for smile in listed(self.smiles))
        parts = _PARTS_FOR_QUADRATURE if sampled else _PARTS
        inner = left + width * np.arange(1, parts) / parts
        ends = jnp.hstack([inner, grid.edges[1:, None]]).ravel()
        curves: list[Any] = [
            *listed(self.smiles),
            as_curve(0.0 if correlation is None else correlation),
        ]
        knots = _NUDGE * jnp.concatenate([curve.knots() for curve in curves])
        starts, widths, (part, _) = cut_time(grid.edges[0], ends, [knots])
        edges = jnp.append(starts, ends[-1])

        def deviations(smile: Smile, forwards: Array, vol: Array | None) -> Array:
            steps = Steps(edges, forwards, precise=True, rough=self.view.rough)
            return safe_sqrt(_shifted(smile, steps, vol, jnp.zeros((len(widths), 1)))[:, 0])

        sizes = self._each(deviations, self.forwards(edges).T, self.view.shift.vol).T
        return Cells(edges, sizes, part // parts, len(left))

    def increments(self, grid: Grid, correlation: Any) -> Array:
        """Compute each step's covariance of the log prices, were they to stay at the forwards."""
        cells = self.cells(grid, correlation)
        covariances = cells.deviations[:, :, None] * cells.deviations[:, None]
        if self.assets > 1:
            pairs = inputs.correlation_factor(correlation, self.assets, self.view)
            total = integrate([pairs], cells.edges[0], cells.edges[1:], rough=self.view.rough)
            covariances *= safe_divide(total, jnp.diff(cells.edges)[:, None, None])
        return cells.by_step(covariances)

    def schemes(self, grid: Grid, increments: Array) -> tuple[Cubic, Array]:
        """Tabulate the scheme on each grid, and say whether every local variance is valid."""
        cells, forwards = cubic.cell_count(self.view.refinement), self.forwards(grid.edges)
        variances = jnp.diagonal(increments, axis1=1, axis2=2)

        def on_grid(stride: Array) -> tuple[Cubic, Array]:
            kept = grid.kept(stride)
            tabulate = partial(_tabulate, grid.edges[kept], cells, stride)
            rows = forwards[kept].T, merge_steps(variances, stride).T, self.view.shift.vol
            scheme, valid = self._each(tabulate, *rows)
            return jax.tree.map(lambda x: x.swapaxes(0, 1), scheme), valid

        schemes, valid = jax.vmap(on_grid)(strides(Cubic))
        return schemes, valid.all()

    def hidden_misses(self, grid: Grid, increments: Array, schemes: Cubic) -> Array:
        """How far each asset's Europeans are off after each coarse step, `(S / 2, M)`."""

        def one(smile: Smile, forwards: Array, at_forward: Array, schemes: Cubic) -> Array:
            def variances(edges: Array, k: Array) -> Array:
                between = jnp.exp(jnp.interp(edges, grid.edges, jnp.log(forwards)))
                return smile.variance(Steps(edges, between), k)

            arguments = smile.knots(), grid.edges, schemes, at_forward, self.view.refinement
            return witness.hidden_misses(variances, *arguments)

        by_asset = jax.tree.map(lambda x: jnp.moveaxis(x, 2, 0), schemes)
        variances = jnp.diagonal(increments, axis1=1, axis2=2)
        return self._each(one, self.forwards(grid.edges).T, variances.T, by_asset).T

    def search(self, horizon: Array) -> tuple[Array, Array, Array, Array]:
        """Look for each asset's first invalid local variance up to the horizon.

        The results say for each asset whether there is one, and give its value, time and price.
        """
        edges = horizon * constant(_SEARCHED)

        def first_fault(smile: Smile, forwards: Array) -> tuple[Array, Array, Array, Array]:
            steps, nodes = Steps(edges, forwards), cubic.standard_nodes(cubic.cell_count(1))
            at_forward = smile.variance(steps, jnp.zeros((len(edges) - 1, 1)))[:, 0]
            survey = Survey.of(smile, steps, at_forward, nodes)
            step = survey.faults.any(axis=1).argmax()
            node = jnp.where(survey.faults[step], abs(nodes), jnp.inf).argmin()
            rate = survey.variances[step, node] / (edges[step + 1] - edges[step])
            shift = smile.displacement()
            price = forwards[step + 1] * (shift + (1 - shift) * jnp.exp(survey.logs[step, node]))
            return survey.faults.any(), rate, edges[step + 1], price

        return self._each(first_fault, self.forwards(edges).T)

    def _each(self, function: Callable[..., Any], *rows: Any) -> Any:
        """Stack `function(smile, *row)` for each asset in view. Smiles of one form share code."""
        if isinstance(self.smiles, Smile):
            return jax.vmap(partial(function, self.smiles))(*rows)
        forms = defaultdict(list)
        for asset, smile in enumerate(self.smiles):
            forms[jax.tree.structure(smile), *map(np.shape, jax.tree.leaves(smile))].append(asset)
        groups, chosen = list(map(np.array, forms.values())), self.view.assets
        parts = []
        for members in groups:
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *(self.smiles[i] for i in members))
            if chosen is None:
                parts.append(jax.vmap(function)(stacked, *_take(rows, members)))
            else:  # Each group runs for every chosen asset, and only its own results are kept.
                places = (chosen[:, None] == members).argmax(axis=1)
                parts.append(jax.vmap(function)(_take(stacked, places), *rows))
        order: Any
        if chosen is None:
            order = np.argsort(np.concatenate(groups))
        else:
            group = jnp.stack([jnp.isin(chosen, members) for members in groups]).argmax(axis=0)
            order = group * len(chosen) + np.arange(len(chosen))
        return _take(jax.tree.map(lambda *x: jnp.concatenate(x), *parts), order)


def listed(smiles: Smile | tuple[Smile, ...]) -> tuple[Smile, ...]:
    """The smiles as a tuple, which has one entry if one smile serves all assets."""
    return smiles if isinstance(smiles, tuple) else (smiles,)


def variance_checks(found: tuple[Array, ...], names: Any) -> Iterator[Check]:
    """Turn the results of `SeparateSmiles.search` into conditions that say where they fail."""
    if is_traced(found):
        yield Check(~found[0], "the local variance", found[1], "")
        return
    for asset, (fault, rate, time, price) in enumerate(zip(*jax.device_get(found), strict=True)):
        which = f" of asset {names[asset] if names else asset}" if len(found[0]) > 1 else ""
        remedy = (
            "it is 0 at the forward, so it must be 0 everywhere"
            if rate > 0
            else "the smile's parameters imply an arbitrage or an invalid volatility there, "
            "within reach of the paths; give a milder smile"
        )
        where = f"the local variance{which} at time {time:.3g} and price {price:.7g}"
        yield Check(~fault, where, rate, remedy)


def _tabulate(
    edges: Array,
    cells: int,
    stride: Array,
    smile: Smile,
    forwards: Array,
    variances: Array,
    vol: Array | None,
) -> tuple[Cubic, Array]:
    """Tabulate one asset on one grid. Beyond what paths can reach, the smile is held flat."""
    steps = Steps(edges, forwards)
    survey = Survey.of(smile, steps, variances, cubic.standard_nodes(cells, stride))

    def relative(logs: Array) -> Array:
        logs = jnp.pad(jnp.clip(logs, survey.low, survey.high), ((0, 0), (1, 0)))
        centre, others = jnp.split(_shifted(smile, steps, vol, logs), [1], axis=1)
        return jnp.where(centre > 0, safe_divide(others, centre), 1.0)

    scheme = Cubic.for_asset(relative, variances, survey.deviations, cells, stride)
    return scheme, ~survey.faults.any() & jnp.isfinite(scheme.tables).all()


def _shifted(smile: Smile, steps: Steps, vol: Array | None, logs: Array) -> Array:
    """The variance of each step once `vol` is added to the local volatility of the whole price."""
    variances = smile.variance(steps, logs)
    if vol is None:
        return variances
    shift = smile.displacement()
    leverage = 1 + shift / (1 - shift) * jnp.exp(-jnp.maximum(logs, _LOWEST_LOG))
    return (safe_sqrt(variances) + vol * leverage * safe_sqrt(jnp.diff(steps.edges))[:, None]) ** 2


def _take(tree: Any, indices: Any) -> Any:
    return jax.tree.map(lambda x: x[indices], tree)
