"""Fitting a local correlation to the implied volatilities of an index."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import splines
from jaxasian._base.array_labels import labelled_like
from jaxasian._base.assets import without_names
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_array,
    as_labelled,
    enforce,
    finite,
    inspectable,
    validity,
)
from jaxasian._base.compilation import QUICK_COMPILER, compiled
from jaxasian._base.labels import matching_order
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.numerics import matmul, running_sum, safe_divide
from jaxasian._base.progress import progress_line
from jaxasian._base.pytree import evolve, is_traced, record
from jaxasian._calibration import particles, robust_fit
from jaxasian._calibration.chain import padded, read_vectors
from jaxasian._calibration.dupire_objective import DupireObjective
from jaxasian._calibration.fresh_paths import Europeans, measure
from jaxasian._calibration.market_fit import PATHS, judged, read_paths, read_refinement, seeds_of
from jaxasian._calibration.one_asset import fit_one_asset
from jaxasian._contracts.padding import round_up
from jaxasian._contracts.timeline import bare_timeline
from jaxasian._dynamics.correlation_scheme import Blend, CorrelationScheme, Row, State
from jaxasian._dynamics.smiles import Sampled, Tabulation
from jaxasian._markets.fitted import LocalCorrelation, require_local_volatility
from jaxasian._pricing.arguments import check_market
from jaxasian._problems.grid import TimeGrid
from jaxasian._problems.view import View
from jaxasian._results.market_fit import MarketFit
from jaxasian._results.verdicts import Failure
from jaxasian._smiles.smile import Steps
from jaxasian._smiles.spline_smile import SplineSmile
from jaxasian._smiles.spline_table import Splines

_FRESH_PATHS = 4
"""The residuals are measured on this many times the paths of the sweep."""
_QUOTE_SIZES = 128, 2
"""Quotes are measured in a program for 128 times a power of 2 of them."""
_REPAID = 0.5
"""Each step tries to make up this share of what is owed. With all of it, the steps would ring."""
_MOST_REPAID = 0.5
"""That changes its target by at most this share."""
_FIRST_LIFT = 0.25
"""The sweep's normals are ordered as for this lift. Any that is positive puts the index first."""


@standard_modes()
def fit_local_correlation(
    market: Any,
    weights: Numbers,
    expiries: Numbers,
    strikes: Numbers,
    implied_vols: Numbers,
    *,
    key: Array,
    quote_weights: Numbers | None = None,
    spreads: Numbers | None = None,
    paths: int = PATHS,
    refinement: int | None = None,
    progress: bool | None = None,
) -> MarketFit:
    """Fit the correlation of a basket to the implied volatilities of `Q` options on its index.

        index = sum(weights * prices)
        correlation = (1 - share(t, index)) * base + share(t, index)

    The result's `market` is a `LocalCorrelation`, in which each asset keeps its own smile. A
    negative share blends the base toward no correlation. Bad quotes are set aside as in
    `fit_smile`. The market can be differentiated once in the quotes, the weights and the market
    that is given, so that `jax.grad` of a price gives its vega to each quote.

    If no correlation reaches some quotes, `converged` is false and a warning names the worst. The
    market then comes as near as it can, and warns with each price. Under `jit` it is NaN.

    Args:
        market: A `LocalVolatility` of `M` assets, whose correlation is the base.
        weights: The units of each asset in the index, of shape `(M,)`. None is negative, and at
            least two are positive.
        expiries: Each quote's expiry in years, of shape `(Q,)`. This argument cannot be traced.
        strikes: Each quote's strike, in the units of the index.
        implied_vols: Each quote's Black volatility, so 0.2 for 20%.
        key: A JAX random key.
        quote_weights: Each quote's relative weight, as the `weights` of `fit_smile`.
        spreads: Each quote's ask less its bid, in volatility.
        paths: The paths of the fit, as a power of 2. Four times as many halve its noise.
        refinement: The factor on the fit's 64 time steps. By default it grows with the last expiry
            and with the number of expiries.
        progress: Whether to show each step on standard error. By default they are shown on a
            terminal.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.LocalVolatility([100, 100], ja.SSVI(0.3, -0.3, 0.4), correlation=0.4)
        >>> quotes = [1, 1, 1], [80, 100, 120], [0.29, 0.26, 0.24]
        >>> fit = ja.fit_local_correlation(market, [0.5, 0.5], *quotes, key=jax.random.key(0))
        >>> print(fit.converged, fit.market.share(0.5, -0.2) > fit.market.share(0.5, 0.2))
        True True
    """
    given = {"expiries": expiries, "strikes": strikes, "implied_vols": implied_vols}
    given |= {"weights": quote_weights, "spreads": spreads}
    require_local_volatility(market, LocalCorrelation)
    if is_traced(expiries):
        raise ValueError("expiries is traced, but it decides the time steps: close over it instead")
    (sweep_seed, fresh_seeds), paths = seeds_of(key), read_paths(paths)
    with (
        expecting_non_finite(),
        progress_line(progress) as show,
    ):
        weights, plain = _read_weights(weights, market), without_names(market)
        given = read_vectors(given)
        enforce([finite("expiries", given["expiries"])])
        times = np.asarray(given["expiries"])
        enforce([Check(times > 0, "expiries", times, "give a positive number")])
        usual = particles.refinement_for(times.max(), len(np.unique(times)))
        steps = usual if refinement is None else read_refinement(refinement)
        check_market(market, times)
        forwards, offsets = (matmul(x, weights) for x in plain.forwards.at_expiries(times))
        given |= {"forwards": forwards} | ({"dividends": offsets} if market.has_offsets() else {})
        show("fitting the index's smile")
        found, quotes = fit_one_asset(DupireObjective.of, given, False)

        show("fitting the correlation")
        inputs = plain, weights, found.model, sweep_seed
        tables = _tables(*inputs, method=None, paths=paths, refinement=steps)

        show("measuring the residuals")
        size = round_up(len(times), *_QUOTE_SIZES)
        rows = [padded(quotes[name], size) for name in ("strikes", "forwards", "implied_vols")]
        period = padded(np.unique(times, return_inverse=True)[1], size)
        options = _options(plain, weights, found.model.expiries, period, *rows, found.misses)
        fitted = LocalCorrelation.on(plain, **tables)
        measured = measure(fitted, options, fresh_seeds, _FRESH_PATHS * paths, steps)
    vols, errors, missed = (robust_fit.first(len(times), x) for x in measured)
    fields = found.fields(quotes)
    misses = vols - jax.lax.stop_gradient(quotes["implied_vols"])
    fields |= {"residuals": labelled_like(fields["residuals"], misses), "stderr": errors}
    missed &= abs(misses) > quotes["spreads"] / 2
    fitted = LocalCorrelation.on(market, **tables)
    return judged("fit_local_correlation", fitted, "lifts", missed, Failure.CORRELATION, **fields)


def _read_weights(weights: Numbers, market: Any) -> Array:
    given = as_labelled("weights", weights, 1)
    order = matching_order("weights", given.labels(0), "the market", market.asset_labels())
    values = as_array("weights", given.take(order, 0).values)
    if len(values) != market.assets:
        raise ValueError(
            f"weights has {len(values)} entries: give one for each of {market.assets} assets"
        )
    _, numbers = inspectable(values)
    held, several = (numbers > 0).sum(), "an index of one asset says nothing of correlation"
    checks = [
        finite("weights", values),
        Check(numbers >= 0, "weights", numbers, "an index holds no asset short"),
        Check(held > 1, "the number of positive weights", held, several),
    ]
    enforce(checks)
    return values * validity(checks)


@record
class _IndexVariance(particles.Projection):
    """The index's mean variance, given the index, is to be its local variance.

    No blend may reach that for a while, as when the index and its assets are quoted at different
    expiries. What is missed then is made up in later steps, so that the quotes are still met.

    Attributes:
        widths: The width of the spline.
        targets: That local variance over the step, at the `nodes`.
        assets: The logarithms of the assets' local variances over those at their forwards.
        changes: How each asset's share of the index's forward changes in the step.
        earlier: The width of the spline of the step before.
        owed: The variance that earlier steps could not give, times the density at each node.
    """

    widths: Array
    targets: Array
    assets: Splines
    changes: Array
    earlier: Array
    owed: Array

    def under(self, row: Row, table: Splines) -> Row:
        return row._replace(table=table)

    def observe(
        self, scheme: CorrelationScheme, state: State, row: Row, end: int
    ) -> tuple[Array, list[Array]]:
        k, values = scheme.log_index(state, row.weights), scheme.read(state)
        risky = row.weights[:, None] * (values - scheme.smiles.shifts[:, None])
        moves = risky * row.deviations[:, None] * jnp.exp(self.assets(state.logs) / 2 - k)
        base = (moves * matmul(row.base.matrix(), moves)).sum(axis=0)
        drift = matmul(self.changes, values)
        numbers = base, (moves**2).sum(axis=0), moves.sum(axis=0) ** 2, drift - drift.mean()
        return k[None], [x[None] for x in numbers]

    def shortfall(self, row: Row, values: Array, counts: Array, *sums: Array) -> Array:
        (_, independent, perfect, _), blend = sums, Blend.of(values, row.mean)
        most = _MOST_REPAID * (counts + 1) * self.targets
        repaid = most * splines.squeeze(
            safe_divide(_REPAID * self.owed * self._per_density(counts), most)
        )
        # The gain from correlation is judged with one more path, so that a bin may be empty.
        gains, rooms = perfect - independent, Blend.rooms(row.mean)
        per_gain = (counts + 1) / (gains + gains.sum() / counts.sum())
        # Past what any blend can give, the spline says by how much the quotes ask for more.
        beyond = values - rooms[0] * blend.perfect + rooms[1] * blend.independent
        return (self._missing(blend, counts, *sums) + repaid) * per_gain - counts * beyond

    def owing(self, debt: Array) -> Self:
        """A miss in the prices of options spreads over the strikes as the prices themselves do."""
        old, new = particles.nodes(self.earlier)[0], particles.nodes(self.widths)[0, :, None]
        variances = self.targets[:, None] + _spacing(new.T).T ** 2 / 4
        weights = jax.nn.softmax(jnp.log(_spacing(old[None])) - (new - old) ** 2 / (2 * variances))
        return evolve(self, owed=matmul(debt, weights.T))

    def debt(self, row: Row, values: Array, counts: Array, *sums: Array) -> Array:
        missing = self._missing(Blend.of(values, row.mean), counts, *sums)
        return self.owed + missing / self._per_density(counts)

    def _missing(self, blend: Blend, counts: Array, *sums: Array) -> Array:
        """How far the variance of the paths at each node falls short of its target."""
        (*variances, drift), k = sums, particles.nodes(self.widths)
        # Yields that differ make the index drift on some paths, which moves options as variance
        # would. An option sees the drift of the paths that are beyond its strike.
        above = jnp.where(k < 0, -running_sum(drift.T).T, running_sum(drift.T, reverse=True).T)
        above -= jnp.where(k < 0, -drift, drift) / 2
        drifting = 2 * _spacing(k) * jnp.exp(-k) * above
        return counts * self.targets - drifting - blend.mixed(*variances)

    def _per_density(self, counts: Array) -> Array:
        """The paths at each node for a unit of density."""
        return counts.sum() * _spacing(particles.nodes(self.widths))


def _spacing(nodes: Array) -> Array:
    return jnp.asarray(jnp.gradient(nodes, axis=1))


@compiled("paths", "refinement", options=QUICK_COMPILER)
def _tables(
    market: Any,
    weights: Array,
    index: SplineSmile,
    seed: Array,
    *,
    method: None,
    paths: int,
    refinement: int,
) -> dict[str, Array]:
    """Fit the fields of a `LocalCorrelation` to the `index`'s own smile."""
    terms, view = bare_timeline(index.expiries), View(refinement=refinement)
    edges = TimeGrid.of(terms, view, CorrelationScheme.order).edges
    forwards, offsets = market.forwards.at_each_expiry(edges)
    values = weights * (forwards - offsets)
    shares, steps = values / values.sum(axis=1, keepdims=True), Steps(edges, values.sum(axis=1))
    at_forward = index.variance(steps, jnp.zeros((len(edges) - 1, 1)))
    widths = particles.WIDTH * jnp.sqrt(running_sum(at_forward))
    tables = {"times": edges[1:], "widths": widths[:, 0], "weights": (shares[1:] + shares[:-1]) / 2}

    guess = LocalCorrelation.on(market, **tables, lifts=jnp.full((len(widths), 4), _FIRST_LIFT))
    problem: Any = guess.problem(terms, view)
    smiles = Tabulation(guess.dynamics, guess.forwards, view._replace(horizon=edges[-1]))
    assets = jax.tree.map(lambda x: x[0], smiles.for_problem(Sampled.log_relative, problem))
    targets = index.variance(steps, particles.nodes(widths[:, 0]))
    changes, earlier = jnp.diff(shares, axis=0), jnp.roll(widths, 1, axis=0)
    projection = _IndexVariance(widths, targets, assets, changes, earlier, 0 * targets)
    lifts = particles.sweep(problem, projection, seed, paths)[..., 0]
    return tables | {"lifts": lifts * validity(market.checks(edges[-1])) + 0 * problem.discount}


@jax.jit
def _options(
    market: Any,
    weights: Array,
    dates: Array,
    period: Array,
    strikes: Array,
    forwards: Array,
    vols: Array,
    misses: Array,
) -> Europeans:
    """The quoted options, with the volatilities of the index's smile, which has these `misses`."""
    whole, offsets = market.forwards.at_each_expiry(dates)
    exposures = weights * (whole - offsets) / matmul(whole, weights)[:, None]
    k, meant = jnp.log(strikes / forwards), vols + misses[: len(vols)]
    return Europeans(dates, exposures[:, None], period, 0 * period, k, meant)
