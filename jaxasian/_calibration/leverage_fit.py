"""Fitting the leverage that gives Heston's dynamics the smiles of a local volatility."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.assets import without_names
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_array,
    as_labelled,
    enforce,
    finite,
    inspectable,
    require_type,
    validity,
)
from jaxasian._base.compilation import QUICK_COMPILER, compiled, quick_jit
from jaxasian._base.labels import matching_order
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.numerics import normal_cdf, running_sum
from jaxasian._base.progress import progress_line
from jaxasian._base.pytree import is_traced, record
from jaxasian._calibration import particles
from jaxasian._calibration.fresh_paths import Europeans, measure
from jaxasian._calibration.market_fit import PATHS, judged, read_paths, read_refinement, seeds_of
from jaxasian._contracts.timeline import bare_timeline
from jaxasian._curves.validation import warn_of_heston_percentages
from jaxasian._dynamics.driven import require_per_asset
from jaxasian._dynamics.heston_law import Parameters
from jaxasian._dynamics.leverage import heston_checks
from jaxasian._dynamics.leverage_scheme import Lamperti, LeverageScheme, Row
from jaxasian._markets.fitted import StochasticLocalVolatility, pinned, require_local_volatility
from jaxasian._pricing.arguments import check_market
from jaxasian._problems.view import View
from jaxasian._results.market_fit import MarketFit
from jaxasian._results.verdicts import Failure
from jaxasian._smiles import black
from jaxasian._smiles.europeans import TimeValues
from jaxasian._smiles.mapping import map_smiles
from jaxasian._smiles.smile import Smile
from jaxasian._smiles.spline_table import Splines

_FRESH_PATHS = 2
"""The residuals are measured on this many times the paths of the sweep."""
_EXPIRIES = np.array([1, 2, 4, 6, 9, 12]) / 12
"""The residuals are those of options that expire at these shares of the horizon."""
_QUANTILES = np.linspace(-2, 2, 9)
"""Their strikes are as likely to be passed as these values of a standard normal."""
_USUAL_SPEED = 8.0
"""The usual steps serve while `xi^2` times the horizon is about this multiple of the variance."""
_MOST_BY_DEFAULT = 8
"""Only a user asks for more than this many times the usual steps."""
_LONGEST = 100.0
"""A longer horizon is taken for one in days."""


@standard_modes()
def fit_leverage(
    market: Any,
    heston: Mapping[str, Numbers],
    horizon: Numbers,
    *,
    key: Array,
    mixing: Numbers = 1.0,
    paths: int = PATHS,
    refinement: int | None = None,
    progress: bool | None = None,
) -> MarketFit:
    """Fit the leverage under which Heston's variance gives each asset the Europeans of its smile.

        volatility = leverage(t, price) * sqrt(v)

    The result's `market` is a `StochasticLocalVolatility`. Its residuals are those of 54 options on
    each asset, out to two standard deviations. Their volatilities are of the price less any cash
    dividends and any shift. The market can be differentiated once in the smiles and in the
    parameters, so that `jax.grad` through `fit_smile` too gives a price's vega to each quote.

    If no leverage is found for some of those options, `converged` is false and a warning names the
    worst. The market then warns with each price. Under `jit` it is NaN.

    Args:
        market: A `LocalVolatility` of `M` assets. Its correlation is that of the prices.
        heston: A dictionary of `v0`, `kappa`, `theta`, `xi` and `rho`, such as the `parameters`
            that `fit_heston` finds. Each is one number, or one for each asset.
        horizon: The time in years up to which the Europeans are kept. It cannot be traced.
        key: A JAX random key.
        mixing: The factor on `xi`, as one number or one for each asset. With 0 the market is the
            local volatility again.
        paths: The paths of the fit, as a power of 2. Four times as many halve its noise.
        refinement: The factor on the fit's 64 time steps. By default it grows with the horizon and
            with `xi`, or is doubled if `jit` hides the parameters. Prices on the market then take
            as many times their usual steps.
        progress: Whether to show each step on standard error. By default they are shown on a
            terminal.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.LocalVolatility(100, ja.SSVI(0.2, -0.5, 0.8))
        >>> heston = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.5}
        >>> fit = ja.fit_leverage(market, heston, 1.0, key=jax.random.key(0))
        >>> print(fit.converged, abs(fit.residuals).mean() < 1e-3)
        True True
    """
    require_local_volatility(market, StochasticLocalVolatility)
    (sweep_seed, fresh_seeds), paths = seeds_of(key), read_paths(paths)
    with jax.ensure_compile_time_eval():  # What is known under `jit` is to stay known.
        dates, parameters = _read_horizon(horizon) * _EXPIRIES, _read_heston(heston, mixing, market)
        steps = _read_refinement(refinement, parameters, dates)
    check_market(market, dates)
    market, dates = pinned(market, dates[-1]), as_array("horizon", dates)
    plain = without_names(market)
    with expecting_non_finite(), progress_line(progress) as show:
        show("fitting the leverage")
        inputs = plain, parameters, dates, sweep_seed
        tables = _tables(*inputs, method=None, paths=paths, refinement=steps) | parameters._asdict()
        show("measuring the residuals")
        options, fields = _options(*lax.stop_gradient((plain, dates, tables["times"])))
        fitted = StochasticLocalVolatility.on(plain, **tables)
        vols, errors, missed = measure(fitted, options, fresh_seeds, _FRESH_PATHS * paths, 1)
    fields |= {"residuals": vols - options.vols, "stderr": errors}
    if market.assets > 1:
        fields["assets"] = market.names or tuple(range(market.assets))
    fitted = StochasticLocalVolatility.on(market, **tables)
    return judged("fit_leverage", fitted, "variances", missed, Failure.LEVERAGE, **fields)


def _read_horizon(horizon: Numbers) -> np.ndarray:
    if is_traced(horizon):
        raise ValueError("horizon is traced, but it decides the time steps: close over it instead")
    years = np.asarray(as_array("horizon", horizon, 0))
    wanted = f"give a positive time in years, of at most {_LONGEST:.0f}"
    enforce([Check((years > 0) & (years <= _LONGEST), "horizon", years, wanted)])
    return years


def _read_refinement(refinement: int | None, parameters: Parameters, dates: np.ndarray) -> int:
    """The factor on the usual steps. The faster the variance moves, the more are needed."""
    if refinement is not None:
        return read_refinement(refinement)
    usual, known = particles.refinement_for(dates[-1], len(dates)), lax.stop_gradient(parameters)
    if is_traced(known):
        return 2 * usual
    v0, _, theta, xi, _ = map(np.asarray, known)
    speed = (2 * xi**2 * dates[-1] / (v0 + theta)).max() / _USUAL_SPEED
    return max(usual, 2 ** round(math.log2(np.clip(speed, 1, _MOST_BY_DEFAULT))))


def _read_heston(heston: Mapping[str, Numbers], mixing: Numbers, market: Any) -> Parameters:
    """Put the parameters in the market's order, with `xi` after its `mixing`."""
    wanted = "a dictionary of v0, kappa, theta, xi and rho"
    require_type("heston", heston, Mapping, wanted)
    if set(heston) != set(Parameters._fields):
        raise ValueError(f"heston has the keys {list(heston)}: give {wanted}")

    def read(name: str, value: Numbers) -> Array:
        given = as_labelled(name, value, 0, 1)
        order = matching_order(name, given.labels(0), "the market", market.asset_labels())
        return as_array(name, given.take(order, 0).values)

    parameters, mixing = (
        Parameters(**{x: read(x, heston[x]) for x in heston}),
        read("mixing", mixing),
    )
    require_per_asset("mixing", mixing, market.assets)
    _, factor = inspectable(mixing)
    checks = [finite("mixing", mixing), Check(factor >= 0, "mixing", factor, "give 0 or more")]
    enforce([*checks, *heston_checks(parameters, market.forwards)])
    warn_of_heston_percentages(v0=parameters.v0, theta=parameters.theta, xi=parameters.xi)
    return parameters._replace(xi=mixing * parameters.xi)


@record
class _VarianceGivenPrice(particles.Projection):
    """The splines are to be the logarithm of Heston's mean variance, given the price.

    Attributes:
        widths: The widths of the splines.
        means: The plain mean of each variance at the start and at the end of the step, `(2, M)`.
    """

    widths: Array
    means: Array

    def under(self, row: Row, table: Splines) -> Row:
        return row._replace(lamperti=Lamperti.of(row.local, table))

    def observe(
        self, scheme: LeverageScheme, state: tuple[Array, Array], row: Row, end: int
    ) -> tuple[Array, list[Array]]:
        return state[0], [state[1] / self.means[end, :, None]]

    def shortfall(self, row: Row, values: Array, counts: Array, *sums: Array) -> Array:
        return sums[0] * jnp.exp(-values) - counts


@compiled("paths", "refinement", options=QUICK_COMPILER)
def _tables(
    market: Any,
    parameters: Parameters,
    dates: Array,
    seed: Array,
    *,
    method: None,
    paths: int,
    refinement: int,
) -> dict[str, Array]:
    """Fit the table of a `StochasticLocalVolatility`, in steps that pass through some `dates`."""
    ones = jnp.ones((1, market.assets))
    flat = {"times": dates[-1:], "widths": ones, "variances": jnp.zeros((1, 4, market.assets))}
    guess = StochasticLocalVolatility.on(market, **parameters._asdict(), **flat)
    problem: Any = guess.problem(bare_timeline(dates), View(refinement=refinement))
    edges, cells = problem.grid.edges, problem.cells
    widths = particles.WIDTH * jnp.sqrt(running_sum(cells.by_step(cells.variances)))
    means = parameters.mean_variance(edges[:, None], 0 * ones)
    projection = _VarianceGivenPrice(widths, jnp.stack([means[:-1], means[1:]], axis=1))
    valid = validity(guess.checks(dates[-1])) + 0 * problem.discount
    variances = valid * particles.sweep(problem, projection, seed, paths)
    return {"times": edges[1:], "widths": widths, "variances": variances}


@quick_jit
def _options(market: Any, dates: Array, times: Array) -> tuple[Europeans, dict[str, Array]]:
    """Choose the options that test a fit whose steps end at `times`, and list them as quotes."""
    edges = jnp.append(0.0, times)
    ends = (times < dates[:, None]).sum(axis=1)

    def of_asset(smile: Smile, forwards: Array) -> tuple[Array, Array, Array]:
        found = TimeValues.of(smile, edges, forwards)
        misses = (
            found.chances_below()[ends, None] - normal_cdf(jnp.asarray(_QUANTILES, float))[:, None]
        )
        nodes = abs(misses).argmin(axis=-1)
        k, prices = found.k[nodes], found.values[ends[:, None], nodes]
        deviations = black.implied_deviation(
            k, jnp.log(prices), found.deviations[ends, None] + 0 * k
        )
        return k, deviations / jnp.sqrt(dates)[:, None], smile.displacement() + 0 * k

    at_edges = market.forwards.at(edges, View(horizon=dates[-1]))
    k, vols, shifts = map_smiles(of_asset, market.smile, None, at_edges.T)
    underlying, period, _ = np.indices(k.shape).reshape(3, -1)
    exposures = jnp.tile(jnp.diag(1 / (1 - shifts[:, 0, 0])), (len(dates), 1, 1))
    options = Europeans(
        dates, exposures, jnp.asarray(period), jnp.asarray(underlying), k.ravel(), vols.ravel()
    )
    forwards, offsets = (x.T[..., None] for x in market.forwards.at_each_expiry(dates))
    strikes = forwards + (forwards - offsets) * (1 - shifts) * jnp.expm1(k)
    return options, {
        "expiries": dates[period],
        "strikes": strikes.ravel(),
        "implied_vols": options.vols,
        "forwards": (forwards + 0 * k).ravel(),
        "arbitrage": jnp.zeros(k.size, bool),
        "reason_codes": jnp.zeros(k.size, np.int32),
        "failure_code": jnp.zeros((), np.int32),
    }
