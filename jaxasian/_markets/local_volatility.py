"""The market in which volatility depends on time and price."""

from collections.abc import Collection, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.array_labels import labelled_like
from jaxasian._base.assets import ALL, ITEMS, Named, without_names
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_labelled,
    enforce,
    inspectable,
    require_type,
    validity,
)
from jaxasian._base.labels import Labelled, split_items
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.numerics import safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, is_traced, record
from jaxasian._constructions.lt import LT
from jaxasian._contracts.contract import Terms
from jaxasian._contracts.underlyings import Geometric
from jaxasian._curves.blend import Blend
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.validation import warn_of_percentages
from jaxasian._estimators.method import Method
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets import inputs
from jaxasian._markets.joint_mixture import JointMixture, scenario_checks
from jaxasian._markets.market import Integral, Market
from jaxasian._markets.mixture import Mixture
from jaxasian._markets.separate_smiles import SeparateSmiles, listed, variance_checks
from jaxasian._problems.view import View
from jaxasian._samplers.sobol import Sobol
from jaxasian._schemes.cubic import Cubic
from jaxasian._schemes.grid import Grid
from jaxasian._schemes.mixture_euler import MixtureEuler
from jaxasian._schemes.stepped import Prices, Scheme, Stepped, strides
from jaxasian._smiles.lognormal_mixture import LognormalMixture
from jaxasian._smiles.smile import Smile

_CURVES = ("correlation", "rate", "dividend")
_COLUMNS = 12
"""Each of LT's columns costs a gradient through the scheme, and more than these gain nothing."""
_POINTS = 8192, 2048
"""The default points for one asset and for several, whose noise partly cancels."""
_A_SMILE = "a smile such as SSVI(0.2, -0.6, 0.8), or a list with one for each asset"


@record
class LocalVolatility(Market, Named):
    """Assets whose volatilities depend on time and on their own prices.

        dS[i] / S[i] = (rate(t) - dividend[i](t)) dt + smile[i](t, S[i]) dW[i]

    The Brownian motions `W` have the given correlation. Prices are simulated in time steps, and
    every error bar includes the bias of those. A delta holds the smiles' parameters fixed, and a
    vega shifts an asset's local volatility in parallel.

    Args:
        spot: The prices of the `M` assets today, as a number or a vector of shape `(M,)`.
        smile: An `SSVI`, a `LognormalMixture`, a `FunctionSmile` or the smile that `fit_smile`
            finds. Give one for all assets, or a list or a dictionary with one for each.
        correlation: The correlation matrix, of shape `(M, M)`. It is required for several assets.
        rate: The continuously compounded short rate per year.
        dividend: The continuously compounded dividend yield per year, of shape `(M,)`. As in
            `BlackScholes`, the last three may be curves, and labelled input is matched by label.

    Example:
        >>> import jax, numpy as np, jaxasian as ja
        >>> market = ja.LocalVolatility(100, ja.SSVI(vol=0.3, rho=-0.6, eta=0.8), rate=0.04)
        >>> put = ja.AsianBasket(np.arange(1, 13) / 12, strike=80, kind="put")
        >>> print(f"{ja.price(put, market, key=jax.random.key(0)).value:.1f}")
        1.6
    """

    spot: Numbers
    smile: Any
    correlation: Numbers | Curve | None = None
    rate: Numbers | Curve = 0.0
    dividend: Numbers | Curve = 0.0

    asset_axes: ClassVar = {"spot": ALL, "smile": ITEMS} | dict.fromkeys(_CURVES, ALL)
    sets_order = True

    @standard_modes()
    def __post_init__(self) -> None:
        vars(self).update(spot=as_labelled("spot", self.spot, 0, 1))
        for name in _CURVES:
            vars(self)[name] = inputs.read_curve(name, getattr(self, name))
        if not isinstance(self.smile, Smile | JointMixture):
            self._read_smiles()
        self.settle_names()
        self.run_checks(complete=not (self.needs_quadrature() or self._needs_search()))
        warn_of_percentages(rate=self.rate, dividend=self.dividend)

    @classmethod
    @standard_modes()
    def from_mixture(cls, mixture: Mixture) -> "LocalVolatility":
        """Make the diffusion that has a `Mixture`'s joint distribution of prices at every date.

            local covariance = sum(covariance in scenario s * probability of s given all prices)

        These are Brigo, Mercurio and Rapisarda's multivariate mixture dynamics. Contracts on one
        date have the mixture's price, and Asian options have another.

        Args:
            mixture: At most 32 joint scenarios, with the same spots, rate and dividends, positive
                volatilities, and correlation matrices that are not singular.

        Example:
            >>> import jaxasian as ja
            >>> spot, vols = [100, 90], [[0.1, 0.2], [0.4, 0.5]]
            >>> mixture = ja.Mixture.from_asset_scenarios(spot, vols, [0.7, 0.3], correlation=0.4)
            >>> ja.LocalVolatility.from_mixture(mixture).assets
            2
        """
        require_type("mixture", mixture, Mixture, "a Mixture")
        with jax.ensure_compile_time_eval():
            enforce(checks := list(scenario_checks(mixture)))
        first = mixture.markets[0]
        spot = first.spot
        if is_traced([check.ok for check in checks]):
            spot = labelled_like(spot, spot * validity(checks))
        smile: Any = JointMixture(mixture)
        if mixture.assets == 1:  # One asset can take the faster scheme.
            count, plain = len(mixture.markets), without_names(mixture)
            with jax.ensure_compile_time_eval():
                vols = Blend(tuple(as_curve(x.vol) for x in plain.markets), jnp.eye(count))
                smile = LognormalMixture(vols, plain.probabilities.ravel())
        return cls(spot, smile, None, first.rate, first.dividend)

    @property
    def spots(self) -> Array:
        return jnp.atleast_1d(self.spot)

    @property
    def assets(self) -> int:
        return int(np.prod(np.shape(self.spot)))

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        if isinstance(self.smile, tuple) and len(self.smile) != self.assets:
            raise ValueError(
                f"smile has {len(self.smile)} entries for {self.assets} assets: give {_A_SMILE}"
            )
        yield from inputs.spot_checks(self.spot)
        yield from inputs.curve_checks(self._curves(), self.assets, horizon)
        for smile in listed(self.smile):
            yield from smile.checks(horizon)
        if horizon is not None and self._needs_search():
            with expecting_non_finite():
                found = _search(lax.stop_gradient(without_names(self)), lax.stop_gradient(horizon))
            yield from variance_checks(found, self.names)

    def contract_checks(self, terms: Terms) -> Iterator[Check]:
        if isinstance(terms.underlying, Geometric) and self.splits_by_asset():
            for smile in listed(self.smile):
                _, shift = inspectable(smile.displacement())
                negative = "prices can then be negative, and so have no geometric average"
                yield Check(shift >= 0, "shift", shift, negative)

    def splits_by_asset(self) -> bool:
        return not isinstance(self.smile, JointMixture)

    def default_method(self, weighted: bool) -> Method:
        return Simulation(LT(_COLUMNS), Sobol(None), _POINTS[self.assets > 1], 16)

    def needs_quadrature(self) -> bool:
        sampled = any(curve.extremes() is None for curve in self._curves().values())
        return sampled or any(smile.needs_quadrature() for smile in listed(self.smile))

    def with_constant(self, name: str, value: Array) -> "LocalVolatility":
        if name == "correlation" and self.splits_by_asset():
            return evolve(self, correlation=value)
        return super().with_constant(name, value)

    def takes_steps(self) -> bool:
        return True

    def outside_covariances(self, terms: Terms, view: View, integral: Integral) -> Array:
        if not self.splits_by_asset():
            raise ValueError(
                "market has mixture dynamics, whose assets cannot be in other currencies"
            )
        grid = Grid.of(terms, view, len(strides(Cubic)))
        cells = self._smiles(view).cells(grid, self.correlation)
        vols = safe_divide(cells.deviations, safe_sqrt(jnp.diff(cells.edges))[:, None])
        return cells.by_step(vols[..., None] * integral([], cells.edges[1:]))

    def problem(self, terms: Terms, view: View) -> Stepped:
        discount = inputs.discount(self.rate, terms.payment_time, view)
        forwards = self._forwards(terms.times, view)
        schemes: Scheme
        misses = None
        if isinstance(self.smile, JointMixture):
            grid = Grid.of(terms, view, len(strides(MixtureEuler)))
            increments, schemes = self.smile.schemes(grid, view)
            prices = Prices(forwards, jnp.zeros(self.assets), None)
        else:
            grid, smiles = Grid.of(terms, view, len(strides(Cubic))), self._smiles(view)
            increments = smiles.increments(grid, self.correlation)
            schemes, valid = smiles.schemes(grid, increments)
            prices = Prices(forwards, smiles.shifts(), smiles.absolute())
            discount *= jnp.where(valid, 1.0, jnp.nan)
            misses = smiles.hidden_misses(grid, increments, schemes) if view.rough else None
        return Stepped.on(
            grid, terms, increments, prices, schemes, discount=discount, misses=misses
        )

    def _forwards(self, times: Array, view: View) -> Array:
        spot = view.per_asset(self.spot, self.assets) + view.shift.filled().spot
        return spot * inputs.growth(self.rate, self.dividend, self.assets, times, view)

    def _smiles(self, view: View) -> SeparateSmiles:
        return SeparateSmiles(self.smile, self.assets, lambda t: self._forwards(t, view), view)

    def _needs_search(self) -> bool:
        return self.splits_by_asset() and not all(x.surely_valid() for x in listed(self.smile))

    def _curves(self) -> dict[str, Curve]:
        names = _CURVES if self.splits_by_asset() else _CURVES[1:]
        return inputs.shaped_curves(self.assets, **{name: getattr(self, name) for name in names})

    def _read_smiles(self) -> None:
        """Store a collection of smiles as a tuple, with any labels."""
        require_type("smile", self.smile, Collection, _A_SMILE)
        smiles, labels = split_items(self.smile)
        for index, smile in enumerate(smiles):
            require_type(f"smile[{index}]", smile, Smile, _A_SMILE)
        vars(self).update(smile=Labelled(tuple(smiles), (labels,)))


@jax.jit
def _search(market: LocalVolatility, horizon: Array) -> tuple[Array, ...]:
    return market._smiles(View()).search(horizon)
