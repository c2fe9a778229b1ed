"""Commodities whose price is that of the front futures contract."""

from collections.abc import Collection, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.array_labels import attached
from jaxasian._base.assets import ALL, ITEMS, Named
from jaxasian._base.checks import Check, Numbers, inspectable, require_type
from jaxasian._base.labels import Labelled, split_items
from jaxasian._base.modes import standard_modes
from jaxasian._base.names import Names
from jaxasian._base.numerics import einsum, safe_sqrt
from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.contract import Terms
from jaxasian._contracts.underlyings import Custom, Geometric
from jaxasian._curves.curve import Curve, Term, along_first_axis
from jaxasian._curves.integrals import Factor, integrate
from jaxasian._curves.validation import warn_of_percentages
from jaxasian._markets import inputs
from jaxasian._markets.futures_curve import FuturesCurve
from jaxasian._markets.lognormal_market import LognormalMarket
from jaxasian._markets.market import Integral, no_shift
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.readout import Legs
from jaxasian._problems.view import Shift, View

_A_CURVE = "a FuturesCurve, or a list or a dictionary with one for each commodity"
_RANGE_SHARE = 0.7
"""The short-term factor grows exponentially, and may use this share of the range of exponents."""


@record
class Futures(LognormalMarket, Named):
    """Commodities that are each priced by their front futures contract.

    An asset's price at time `t` is that of the first contract whose expiry is `t` or later, so an
    average rolls by itself. Deltas and gammas are by contract, for one curve after another. So are
    vegas for a curve with `implied_vols`. Any other curve has one vega, in both its volatilities.

    Args:
        curves: A `FuturesCurve` for each of the `M` commodities, alone, in a list or by name.
        correlation: The correlation of the commodities' short-term factors, as a number, an `(M,
            M)` matrix or a curve. The part of each long-term factor that its own short-term factor
            does not explain has the same correlation with those parts of the others, and with
            nothing else. So the matrix of all factors is valid whenever this one is.
        rate: The continuously compounded short rate, which only discounts.

    Example:
        >>> import jax, jaxasian as ja
        >>> curve = ja.FuturesCurve([0.1, 0.2], [80, 78], short_vol=0.4)
        >>> swap = ja.AsianBasket([0.05, 0.1, 0.15, 0.2], strike=0)
        >>> deltas = ja.delta(swap, ja.Futures(curve), key=jax.random.key(0))
        >>> print([f"{x:.2f}" for x in deltas.value])
        ['0.50', '0.50']
    """

    curves: Any
    correlation: Numbers | Curve | None = None
    rate: Numbers | Curve = 0.0

    asset_axes: ClassVar = {"curves": ITEMS, "correlation": ALL, "rate": ALL}
    sets_order = True

    @standard_modes()
    def __post_init__(self) -> None:
        given = [self.curves] if isinstance(self.curves, FuturesCurve) else self.curves
        require_type("curves", given, Collection, _A_CURVE)
        curves, names = split_items(given)
        for index, curve in enumerate(curves or [None]):
            require_type(f"curves[{index}]", curve, FuturesCurve, _A_CURVE)
        noted = (attached(curves[0]) or (None,))[0]  # They may be another market's `curves`.
        names = names or (
            noted if isinstance(given, tuple) and len(noted or ()) == len(curves) else None
        )
        copies = tuple(jax.tree.map(lambda x: x, curves))  # No note must stick to the user's.
        vars(self).update(curves=Labelled(copies, (names,)))
        for name in ("correlation", "rate"):
            vars(self)[name] = inputs.read_curve(name, getattr(self, name))
        self.settle_names()
        self.run_checks(complete=not self.needs_quadrature())
        warn_of_percentages(rate=self.rate)

    @property
    def spots(self) -> Array:
        return jnp.concatenate([curve.prices for curve in self.curves])

    @property
    def assets(self) -> int:
        return len(self.curves)

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        for curve in self.curves:
            yield from curve.checks()
        yield from inputs.curve_checks(self._curves(), self.assets, horizon)

    def contract_checks(self, terms: Terms) -> Iterator[Check]:
        free = isinstance(terms.underlying, Custom)
        weights = np.ones((1, self.assets)) if free else terms.underlying.weights  # type: ignore[union-attr]
        limit = _RANGE_SHARE * np.log(np.finfo(jnp.result_type(float)).max)
        for asset, (name, curve) in enumerate(zip(self._curve_names(), self.curves, strict=True)):
            xp, times, used, rate = inspectable(terms.times, weights, curve.mean_reversion)
            covered = (curve.front(times) < len(curve.expiries)) | (used[:, asset] == 0)
            late = xp.where(covered, 0.0, times).max()
            remedy = f"that is past the last expiry of {name}; add later contracts to the curve"
            yield Check(covered.all(), "the last fixing time", late, remedy)
            span = rate * times[-1]
            remedy = f"give at most {limit:.0f}, or use float64"
            yield Check(span <= limit, "mean_reversion times the last fixing time", span, remedy)
            if isinstance(terms.underlying, Geometric):
                _, shift = inspectable(curve.displacement)
                negative = "prices can then be negative, and so have no geometric average"
                yield Check((shift <= 0) | (used[:, asset] == 0).all(), "shift", shift, negative)

    def splits_by_asset(self) -> bool:
        return False

    def has_offsets(self) -> bool:
        return any(curve.shift is not None for curve in self.curves)

    def needs_quadrature(self) -> bool:
        return any(curve.extremes() is None for curve in self._curves().values())

    def with_constant(self, name: str, value: Array) -> "Futures":
        return (
            evolve(self, correlation=value)
            if name == "correlation"
            else super().with_constant(name, value)
        )

    def lognormal_spots(self, view: View) -> Array:
        return jnp.concatenate([curve.prices + curve.displacement for curve in self.curves])

    def origin(self) -> Shift:
        vegas = jnp.zeros(sum(self._vega_counts()))
        return no_shift(self.assets)._replace(spot=jnp.zeros(len(self.spots)), vol=vegas)

    def labels(self) -> Shift:
        contracts: list[Any] = []
        vegas: list[Any] = []
        for name, curve in zip(self._curve_names(), self.curves, strict=True):
            own = curve.labels or range(len(curve.prices))
            own = [f"{name} {x}" if self.names or self.assets > 1 else x for x in own]
            contracts += own
            vegas += [name] if curve.implied_vols is None else own
        return Shift(tuple(contracts), tuple(vegas), self.names, dividend=self.names)

    def offsets(self, times: Array, view: View) -> Array:
        return -jnp.tile(jnp.array([x.displacement for x in self.curves], float), (len(times), 1))

    def lognormal_part(self, terms: Terms, view: View) -> Lognormal:
        """Drive all contracts of a commodity by two components, however many contracts there are.

        With `f(t) = exp(mean_reversion t)`, a contract's log price is `U / f(expiry) + V`, where
        `dU = f (short_vol dW1 - long_vol dW2)` and `dV = long_vol dW2`. The path holds every `U`,
        and then every `V`.
        """
        m, (growth, vols, scales) = self.assets, self._factors(terms.times, view)
        factors = [
            Factor(growth, lambda x: x[:, :, None, None]),
            Factor(growth, lambda x: x[None, None]),
        ]
        if m > 1:
            pairs = inputs.correlation_factor(self.correlation, m, view)
            factors.append(
                pairs._replace(
                    arrange=lambda x: pairs.arrange(x)[None, :, None],
                    offset=jnp.asarray(pairs.offset)[:, None],
                )
            )
        overlaps = integrate(factors, *view.span(terms.times), rough=view.rough)
        increments = overlaps * einsum(
            "pua,uavb,qvb->paqb", vols, self._factor_correlations(), vols
        )

        sizes = [len(curve.prices) for curve in self.curves]
        owners = np.repeat(np.arange(m), sizes)
        expiries = jnp.concatenate([curve.expiries for curve in self.curves])
        fades = jnp.exp(growth.rates[:, owners] * (growth.middle - jnp.maximum(expiries, 0.0)))
        loadings = ((scales * fades).T[..., None] * np.eye(m)[owners, None]).reshape(
            len(owners), -1
        )
        fronts = [
            jnp.minimum(x.front(terms.times), n - 1)
            for x, n in zip(self.curves, sizes, strict=True)
        ]
        legs = jnp.stack(fronts, axis=1) + np.cumsum([0, *sizes[:-1]])
        return Lognormal.of(
            terms,
            increments=increments.reshape(len(legs), 2 * m, 2 * m),
            discount=inputs.discount(self.rate, terms.payment_time, view),
            base_forwards=(self.lognormal_spots(view) + view.shift.filled().spot)[legs],
            readout=Legs(loadings, legs),
            drivers=jax.nn.one_hot(legs, len(owners)),
        )

    def outside_covariances(self, terms: Terms, view: View, integral: Integral) -> Array:
        # An exchange rate counts as one more commodity, with a short-term factor alone.
        growth, vols, _ = self._factors(terms.times, view)
        shares = vols[:, 0] + vols[:, 1] * jnp.stack([curve.correlation for curve in self.curves])
        table = shares[..., None] * integral([Factor(growth, lambda x: x[..., None])], terms.times)
        return table.reshape(len(table), 2 * self.assets, -1)

    def _factors(self, times: Array, view: View) -> tuple["_Growth", Array, Array]:
        """The components' growth, their volatilities by factor, and the contracts' scales."""
        vegas: Any = [None] * self.assets
        if view.shift.vol is not None:
            vegas = jnp.split(view.shift.vol, np.cumsum(self._vega_counts())[:-1])
        short, long, scales = zip(*map(FuturesCurve.moved, self.curves, vegas), strict=True)
        first, second = jnp.stack(short), jnp.stack(long)
        rates = jnp.outer(jnp.array([1.0, 0.0]), jnp.stack([x.mean_reversion for x in self.curves]))
        vols = jnp.array([[first, -second], [0 * first, second]])
        return _Growth(rates, lax.stop_gradient(times[-1]) / 2), vols, jnp.concatenate(scales)

    def _factor_correlations(self) -> Array:
        """The correlations of all factors, `(2, M, 2, M)`, per unit of the commodities' own."""
        own = jnp.stack([curve.correlation for curve in self.curves])
        shared, rest = jnp.stack([jnp.ones_like(own), own]), safe_sqrt(1 - own**2)
        apart = jnp.where(np.eye(self.assets), 1 - own**2, jnp.outer(rest, rest))
        return (shared[:, :, None, None] * shared).at[1, :, 1].add(apart)

    def _vega_counts(self) -> list[int]:
        return [1 if x.implied_vols is None else len(x.prices) for x in self.curves]

    def _curve_names(self) -> Names:
        return self.names or tuple(f"curve {i}" for i in range(self.assets))

    def _curves(self) -> dict[str, Curve]:
        return inputs.shaped_curves(self.assets, correlation=self.correlation, rate=self.rate)


@record
class _Growth(Curve):
    """The curve `exp(rates (t - middle))`. Centring it in time halves the range of its values."""

    rates: Array
    middle: Array

    def __call__(self, t: Numbers) -> Array:
        return jnp.exp(self.rates * (along_first_axis(t, self.rates.shape) - self.middle))

    def terms(self, pieces: Array) -> list[Term]:
        start = jnp.exp(-self.rates * self.middle)[None]
        return [(jnp.zeros_like(start), None), (start, -self.rates[None])]
