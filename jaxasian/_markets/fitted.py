"""The markets that are fitted on paths: local correlation, and stochastic local volatility."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import ALL, LAST, without_names
from jaxasian._base.checks import Check, Numbers, as_array, as_labelled, require_type
from jaxasian._base.modes import standard_modes
from jaxasian._base.notices import warn
from jaxasian._base.pytree import assemble, evolve, is_traced, record, set_tags, tags_of
from jaxasian._contracts.terms import Terms
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.piecewise import Piecewise
from jaxasian._dynamics.correlation_scheme import Blend, mean_correlation
from jaxasian._dynamics.heston_law import Parameters
from jaxasian._dynamics.joint_mixture import JointMixture
from jaxasian._dynamics.leverage import Leveraged
from jaxasian._dynamics.local_correlation import CorrelatedByIndex
from jaxasian._markets.local_volatility import LocalVolatility, SmileMarket
from jaxasian._problems.view import View
from jaxasian._smiles.mapping import map_smiles
from jaxasian._smiles.pinned import Pinned
from jaxasian._smiles.smile import Smile, Steps
from jaxasian._smiles.spline_table import SplineTable

_PERIODS = 32
"""The correlation at the forward is checked in so many periods."""
_PINS = np.linspace(0, 1, 129)
"""A smile of the price itself is tied to the forwards at these shares of a leverage's horizon."""
_INSTANT = 1e-3
"""A local variance is read over this share of the time up to it."""


class FittedMarket(SmileMarket):
    """Smiles with a table that was fitted on paths, and the largest `miss` that is out of reach."""

    miss: Numbers

    @classmethod
    def on(cls, market: SmileMarket, **tables: Any) -> Self:
        """Give the smiles and curves of a market these tables, which are not checked."""
        fields = {name: getattr(market, name) for name in SmileMarket.asset_axes} | {"miss": 0.0}
        tags = tuple(x for x in tags_of(market) if x.field in fields)
        return set_tags(assemble(cls, **fields | tables), tags)

    def read_tables(self, *names: str) -> None:
        """End the construction, given the names of the fields that hold arrays."""
        _require_smiles(self.smile)
        for name in names:
            read = as_labelled if name in self.asset_axes else as_array
            vars(self)[name] = read(name, getattr(self, name))
        vars(self).update(miss=as_array("miss", self.miss, 0))
        self.read_curves()

    def contract_checks(self, terms: Terms) -> Iterator[Check]:
        if not is_traced(self.miss) and (miss := np.asarray(self.miss)) > 0:
            warn(
                f"this {type(self).__name__} could not reach some of the options that it was "
                f"fitted to, and misses them by up to {100 * miss:.1f} points of volatility: "
                "print the fit to see which"
            )
        return super().contract_checks(terms)


def require_local_volatility(market: Any, fitted: type[FittedMarket]) -> None:
    """Raise unless a market has smiles alone, or is one that was `fitted` in the same way."""
    wanted = "a LocalVolatility, and add any currencies to the market that is fitted"
    require_type("market", market, LocalVolatility | fitted, wanted)
    _require_smiles(market.smile)


def pinned(market: Any, horizon: float) -> Any:
    """Tie any smile of the price itself to today's forwards, since a leverage moves with them."""
    if market.dynamics.follows_forwards():
        return market
    times, smiles = as_array("horizon", horizon * _PINS), market.dynamics.listed
    forwards = without_names(market).forwards.at(times, View(horizon=times[-1]))
    each = zip(itertools.cycle(smiles), forwards.T)
    tied = tuple(x if x.follows_forward() else Pinned(x, times, own) for x, own in each)
    return set_tags(evolve(market, smile=tied), tags_of(market))


def _require_smiles(smile: Any) -> None:
    """Raise for the dynamics of a mixture, which stand in the place of smiles but are none."""
    if isinstance(smile, JointMixture):
        raise ValueError("the market has mixture dynamics: give each asset a smile of its own")


@record
class LocalCorrelation(FittedMarket):
    """Assets with smiles, whose correlation depends on time and on their index.

        correlation(t, k) = (1 - share) * base + share,    k = log(index / its forward)

    A negative share blends the base toward no correlation instead. `fit_local_correlation` makes
    such a market. The first five arguments are those of `LocalVolatility`, whose `correlation` is
    the base. Greeks hold the table fixed, and it moves with the index's forward.

    Args:
        times: The end of each of the table's `T` periods, in years. The last goes on for ever.
        widths: The scale of `k` in each period, as in `SplineSmile`, of shape `(T,)`.
        lifts: The coefficients of each period's spline, `(T, cells + 3)`. Its value is how far the
            mean correlation lies above that of the base, so far as a blend can go.
        weights: Each asset's share of the index's forward in each period, `(T, M)`.
        miss: The largest miss in volatility among quotes that the fit could not reach. Unless it is
            0, each price comes with a warning.

    Examples:
        >>> import jaxasian as ja
        >>> table = {"times": [1], "widths": [0.6], "lifts": [[0.3] * 4], "weights": [[0.5, 0.5]]}
        >>> market = ja.LocalCorrelation([100, 90], ja.SSVI(0.3, -0.5, 0.6), 0.4, **table)
        >>> print(f"{market.share(0.5, 0.0):.2f}")  # It lifts 0.4 half of the way to 1.
        0.50
    """

    spot: Numbers
    smile: Any
    correlation: Numbers | Curve | None = None
    rate: Numbers | Curve = 0.0
    dividend: Numbers | Curve = 0.0
    _: dataclasses.KW_ONLY
    times: Numbers
    widths: Numbers
    lifts: Numbers
    weights: Numbers
    miss: Numbers = 0.0

    asset_axes: ClassVar = SmileMarket.asset_axes | {"weights": LAST}

    @standard_modes()
    def __post_init__(self) -> None:
        self.read_tables("times", "widths", "lifts", "weights")

    @property
    def dynamics(self) -> CorrelatedByIndex:
        table = SplineTable(self.times, self.widths[..., None], self.lifts[..., None])
        return CorrelatedByIndex(self.smile, self.correlation, table, self.weights)

    @standard_modes()
    def share(self, t: Numbers, k: Numbers) -> Array:
        """Evaluate the share, from -1 to 1, at times `t` and at `k = log(index / its forward)`.

        Examples:
            >>> import jaxasian as ja
            >>> table = {"times": [1], "widths": [1], "lifts": [[-0.1] * 4], "weights": [[0.5] * 2]}
            >>> market = ja.LocalCorrelation([100, 90], ja.SSVI(0.3, -0.5, 0.6), 0.4, **table)
            >>> print(f"{market.share(0.5, 0.0):.2f}")  # It lowers 0.4 by a quarter.
            -0.25
        """
        t, k = jnp.broadcast_arrays(as_array("t", t), as_array("k", k))
        return _share(without_names(self), t, k)

    def at_forward(self) -> Curve:
        """The correlation while the index is at its forward."""
        with jax.ensure_compile_time_eval():
            return _at_forward(without_names(self))


@jax.jit
def _at_forward(market: LocalCorrelation) -> Curve:
    edges = market.times[-1] * jnp.linspace(0, 1, _PERIODS + 1)
    pairs = market.dynamics.correlations(edges, market.assets, View())
    return assemble(Piecewise, times=edges[1:], values=pairs)


@jax.jit
def _share(market: LocalCorrelation, t: Array, k: Array) -> Array:
    curve, weights = as_curve(market.correlation), market.weights
    bases = curve(t) if curve.shape else curve(t)[..., None, None]
    means = mean_correlation(bases, weights[jnp.searchsorted(market.times[:-1], t)])
    blend = Blend.of(market.dynamics.table.at(t, k)[..., 0], means)
    return blend.perfect - blend.independent


@record
class StochasticLocalVolatility(FittedMarket):
    """Assets with Heston's random variance, and a leverage that gives each its own smile.

        volatility = leverage(t, price) * sqrt(v)
        leverage = local volatility / sqrt(E[v | price])

    `fit_leverage` makes such a market. The first five arguments are those of `LocalVolatility`, and
    the next five those of `Heston`. Greeks hold the table of `E[v | price]` fixed, and it moves
    with the forward. A vega shifts the local volatility.

    Args:
        times: The end of each of the table's `T` periods, in years. The last goes on for ever.
        widths: The scale of `log(price / forward)` in each period, as in `SplineSmile`, of shape
            `(T, M)`.
        variances: The coefficients of each period's splines, `(T, cells + 3, M)`. Their value is
            `log(E[v | price] / E[v])`.
        miss: The largest miss in volatility among options that the fit could not reach. Unless it
            is 0, each price comes with a warning.

    Examples:
        >>> import numpy as np, jaxasian as ja
        >>> heston = {"v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0, "rho": 0}
        >>> table = {"times": [1], "widths": [[0.6]], "variances": np.zeros((1, 4, 1))}
        >>> ja.StochasticLocalVolatility(100, ja.SSVI(0.3, -0.5, 0.6), **heston, **table).assets
        1
    """

    spot: Numbers
    smile: Any
    correlation: Numbers | Curve | None = None
    rate: Numbers | Curve = 0.0
    dividend: Numbers | Curve = 0.0
    _: dataclasses.KW_ONLY
    v0: Numbers
    kappa: Numbers
    theta: Numbers
    xi: Numbers
    rho: Numbers
    times: Numbers
    widths: Numbers
    variances: Numbers
    miss: Numbers = 0.0

    asset_axes: ClassVar = (
        SmileMarket.asset_axes
        | dict.fromkeys(Parameters._fields, ALL)
        | dict.fromkeys(("widths", "variances"), LAST)
    )

    @standard_modes()
    def __post_init__(self) -> None:
        self.read_tables(*Parameters._fields, "times", "widths", "variances")

    @property
    def dynamics(self) -> Leveraged:
        parameters = Parameters(*(getattr(self, name) for name in Parameters._fields))
        table = SplineTable(self.times, self.widths, self.variances)
        return Leveraged(self.smile, self.correlation, parameters, table)

    @standard_modes()
    def leverage(self, t: Numbers, k: Numbers) -> Array:
        """Evaluate each asset's leverage at times `t` and at `k = log(price / forward)`.

        The assets lie along a new last axis.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> heston = {"v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0, "rho": 0}
            >>> table = {"times": [1], "widths": [[0.6]], "variances": np.zeros((1, 4, 1))}
            >>> market = ja.StochasticLocalVolatility(100, ja.SSVI(0.3, 0, 0), **heston, **table)
            >>> print(f"{market.leverage(0.5, 0.0)[0]:.2f}")  # It is 0.3 over 0.2.
            1.50
        """
        t, k = jnp.broadcast_arrays(as_array("t", t), as_array("k", k))
        return _leverage(without_names(self), t, k)


@jax.jit
def _leverage(market: StochasticLocalVolatility, t: Array, k: Array) -> Array:
    dynamics = market.dynamics

    def ratio(t: Array, k: Array) -> Array:
        edges = (t + _INSTANT**3) * np.array([0, 1 - _INSTANT, 1])

        def local(smile: Smile, forwards: Array) -> Array:
            return smile.variance(Steps(edges, forwards), jnp.full((2, 1), k))[1, 0]

        found = map_smiles(local, market.smile, None, market.forwards.at(edges, View()).T)
        return found / jnp.diff(edges)[1] / dynamics.parameters.mean_variance(t, 0 * t)

    ratios = jax.vmap(ratio)(t.ravel(), k.ravel()).reshape(*t.shape, -1)
    return jnp.sqrt(ratios * jnp.exp(-dynamics.table.at(t, k)))
