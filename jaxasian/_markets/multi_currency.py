"""Assets that are quoted in other currencies than that of the payment."""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import Check, Numbers, require_one_of, require_type
from jaxasian._base.modes import standard_modes
from jaxasian._base.names import Names
from jaxasian._base.numerics import matmul, running_sum
from jaxasian._base.pytree import Replaceable, evolve, record, static
from jaxasian._contracts.observation import Observation
from jaxasian._contracts.padding import map_tables
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import is_averages
from jaxasian._curves.blend import Blend
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.inputs import is_sampled
from jaxasian._curves.integrals import Factor, integrate
from jaxasian._dynamics.dynamics import correlation_factor
from jaxasian._forwards.carry import rate_behind_forwards
from jaxasian._markets import currency_inputs
from jaxasian._markets.composed import Composed
from jaxasian._markets.exchange_rate import ExchangeRate
from jaxasian._markets.fitted import LocalCorrelation
from jaxasian._markets.market import Market
from jaxasian._problems.exchange_rates import ExchangeRates, quanto_drift
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift, View


@record
class MultiCurrency(Market, Replaceable):
    """A market in which some assets are quoted in foreign currencies.

    Under the convention `"quanto"` a contract sees each price in its own currency, as if converted
    at a fixed rate of 1, and any other fixed rate belongs in its weights. Under `"composite"` it
    sees each price converted at the exchange rate of that fixing, and its past fixings must have
    been converted likewise. The two can differ by 10%, so there is no default.

    Every Greek lists the market's entries and then one for each exchange rate. The `dividend` of an
    exchange rate is its foreign interest rate, and `rho` is in the payment currency's rate alone.

    Args:
        market: Any market but a `Mixture`. Its spots are in each asset's own currency, and its
            `rate` is that of the payment currency.
        exchange_rates: A dictionary from the names of `F` currencies to their `ExchangeRate`s.
        quoted_in: The currency of each of the `M` assets, with None for that of the payment. Give
            one name for all, a list, or a dictionary by asset.
        correlation: The correlation of each asset with each exchange rate, as a number, a table of
            shape `(M, F)`, a dictionary by currency, or a curve.
        convention: `"quanto"` or `"composite"`.
        rate_correlation: The correlation of the exchange rates, which is required for several.
        observe_rates: Whether contracts also see the exchange rates, as `F` more assets. A
            `PathOption` can then convert at the average rate or at the last one.
        currencies: The names of the currencies, if `exchange_rates` is a list.

    Examples:
        >>> import jax, numpy as np, jaxasian as ja
        >>> index, dollar = ja.BlackScholes(100, 0.3, rate=0.04), ja.ExchangeRate(1.0, 0.1, 0.02)
        >>> market = ja.MultiCurrency(index, {"USD": dollar}, "USD", -0.4, convention="quanto")
        >>> call = ja.AsianBasket(np.arange(1, 13) / 12, strike=100)
        >>> print(f"{ja.price(call, market, key=jax.random.key(0)).value:.0f}")
        8
    """

    market: Market
    exchange_rates: Any
    quoted_in: Any = static()
    correlation: Numbers | Curve
    _: dataclasses.KW_ONLY
    convention: str = static()
    rate_correlation: Numbers | Curve | None = None
    observe_rates: bool = static(default=False)
    currencies: Any = static(default=None)

    @standard_modes()
    def __post_init__(self) -> None:
        require_one_of("convention", self.convention, ("quanto", "composite"))
        plain = self.convention == "quanto" and not self.observe_rates
        # A market of a user's own that takes steps may have its own `quanto`.
        own = isinstance(self.market, Market) and self.market.takes_steps()
        if not (plain and own and hasattr(self.market, "rate")):
            kinds = "a market such as BlackScholes, LocalVolatility or Futures, but no Mixture"
            require_type("market", self.market, Composed, kinds)
        rates, currencies = self.exchange_rates, self.currencies
        if isinstance(rates, Mapping) or not currencies:
            require_type("exchange_rates", rates or None, Mapping, "a dictionary by currency")
            rates, currencies = rates.values(), rates.keys()
        vars(self).update(exchange_rates=tuple(rates), currencies=tuple(currencies))
        for name, rate in zip(self.currencies, self.exchange_rates, strict=True):
            require_type(f"exchange_rates[{name!r}]", rate, ExchangeRate, "an ExchangeRate")
        vars(self).update(currency_inputs.with_their_owners(self, *self.replaces()))
        fronts = self.market.fronts()
        vars(self).update(
            quoted_in=currency_inputs.read_quoted_in(self.quoted_in, fronts, self.currencies),
            correlation=currency_inputs.read_cross(self.correlation, fronts, self.currencies),
            rate_correlation=currency_inputs.read_among(self.rate_correlation, self.currencies),
        )
        self.run_checks(complete=self.market.checked and not self.needs_quadrature())

    @property
    def spots(self) -> Array:
        return jnp.append(self.market.spots, self._rate_spots())

    @property
    def assets(self) -> int:
        return self.market.assets + self.observe_rates * len(self.currencies)

    def asset_labels(self) -> Names | None:
        names = self.market.asset_labels()
        return (*names, *self.currencies) if names and self.observe_rates else names

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        for part in (self.market, *self.exchange_rates):
            yield from part.checks(horizon)
        own = getattr(self.market, "correlation", None)
        simulated = self.convention == "composite" or self.observe_rates
        if simulated and isinstance(self.market, LocalCorrelation):
            own = self.market.at_forward()  # That is where the exchange rates are joined on.
        parts = own, self.correlation, self.rate_correlation
        yield from currency_inputs.joint_checks(
            *parts, len(self.quoted_in), len(self.currencies), horizon
        )

    def contract_checks(self, terms: Terms) -> Iterator[Check]:
        if is_averages(terms.underlying):
            own = map_tables(lambda x: x[:, : self.market.assets], terms.underlying)
            terms = evolve(terms, underlying=own)
        return self.market.contract_checks(terms)

    def is_lognormal(self) -> bool:
        return self.market.is_lognormal()

    def is_linear_in_spots(self) -> bool:
        return self.market.is_linear_in_spots() and self.convention == "quanto"

    def takes_steps(self) -> bool:
        return self.market.takes_steps()

    def same_forwards(self) -> Market | None:
        # A quanto's drift depends on the path of the volatility.
        if self.takes_steps() and self.convention == "quanto":
            return None
        return evolve(self, market=self.market.same_forwards())

    def has_offsets(self) -> bool:
        return self.market.has_offsets()

    def is_multiplicative(self) -> bool:
        return self.market.is_multiplicative()

    def splits_by_asset(self) -> bool:
        return False

    def needs_quadrature(self) -> bool:
        own = [self.correlation, 0.0 if self.rate_correlation is None else self.rate_correlation]
        curves = [
            *map(as_curve, own),
            *(x for r in self.exchange_rates for x in r.curves().values()),
        ]
        return self.market.needs_quadrature() or any(map(is_sampled, curves))

    def with_constant(self, name: str, value: Array) -> "MultiCurrency":
        return evolve(self, market=self.market.with_constant(name, value))

    def lognormal_spots(self, view: View) -> Array:
        return jnp.append(self.market.lognormal_spots(self._split(view)[0]), self._rate_spots())

    def origin(self) -> Shift:
        inner, rates = self.market.origin(), len(self.currencies)
        return Shift(*(jnp.pad(x, (0, rates)) if x.ndim else x for x in inner))

    def stress(self) -> Shift:
        return jax.tree.map(lambda x: jnp.pad(x, (0, len(self.currencies))), self.market.stress())

    def labels(self) -> Shift:
        pairs = zip(self.market.labels(), jax.eval_shape(self.market.origin), strict=True)
        return Shift(
            *((*(own or range(len(x))), *self.currencies) if x.ndim else None for own, x in pairs)
        )

    def synonyms(self, field: str) -> list[Names]:
        return [*self.market.synonyms(field), *((x,) for x in self.currencies)]

    def problem(self, terms: Terms, view: View) -> Problem:
        view = view._replace(horizon=terms.times[-1])
        (inner, outer, cross_shift), quoted = self._split(view), self._quoted()
        count, vols, quanto = (
            len(self.currencies),
            self._stacked("vol"),
            self.convention == "quanto",
        )

        def integral(factors: list[Factor], times: Array) -> Array:
            lead = (None,) * max([np.ndim(x.arrange(x.curve(0.0))) - 2 for x in factors], default=0)
            correlation = Factor(
                as_curve(self.correlation),
                lambda x: jnp.broadcast_to(x, quoted.shape)[lead],
                cross_shift,
            )
            factors = [
                *factors,
                correlation,
                Factor(vols, lambda x: x[None][lead], outer.shift.vol),
            ]
            return integrate(factors, *view.span(times), rough=view.rough)

        if quanto and not self.observe_rates:
            # Offsets can change the time steps, by making a geometric average a general function.
            problem = self.market.problem(terms, inner)
            cross = self.market.outside_covariances(
                evolve(terms, underlying=problem.underlying), inner, integral
            )
            return problem.quanto(quanto_drift(cross, quoted), count)

        assert isinstance(self.market, Composed)
        conversion = np.repeat(quoted * (not quanto), self.market.assets // len(quoted), axis=0)
        if self.has_offsets():
            terms = self._observation(terms.times, inner, conversion).rewrite(terms)
        if self.observe_rates or self.has_offsets():
            conversion = np.vstack([conversion, np.eye(count)])
        problem = self.market.dynamics.problem(terms, self.market.forwards, inner)
        cross = self.market.outside_covariances(terms, inner, integral)
        if quanto:
            problem = problem.quanto(quanto_drift(cross, quoted), count)
        factors = [Factor(vols, partial(jnp.expand_dims, axis=x), outer.shift.vol) for x in (0, 1)]
        if count > 1:
            factors.append(correlation_factor(self.rate_correlation, count, outer))
        increments = integrate(factors, *view.span(problem.times), rough=view.rough)
        home, foreign = self._rate_integrals(terms.times, outer)
        spots = self._rate_spots() + outer.shift.filled().spot
        forwards = spots * jnp.exp(running_sum(home - foreign))
        sizes = self.market.assets, len(self.spots)
        return problem.converted(ExchangeRates(cross, increments, forwards, conversion, *sizes))

    def _observation(self, times: Array, inner: View, conversion: np.ndarray) -> Observation:
        """An offset that is converted becomes a multiple of its exchange rate's own column."""
        assert isinstance(self.market, Composed)
        offsets, assets = self.market.forwards.offsets(times, inner), len(conversion)
        rows = (0, 0), (0, self.assets - assets)
        return Observation(
            jnp.pad(offsets * (1 - conversion.sum(axis=1)), rows),
            jnp.pad(offsets[..., None] * conversion, (*rows, (assets, 0))),
        )

    def _split(self, view: View) -> tuple[View, View, Array | None]:
        """Make views of the market and of the rates, and find the shift of `correlation`."""
        cut, shift, cross = -len(self.currencies), view.shift, None

        def share(part: slice) -> View:
            moves = (x if x is None or not np.ndim(x) else x[(part,) * np.ndim(x)] for x in shift)
            return view._replace(shift=Shift(*moves))

        inner, outer, quoted = share(slice(cut)), share(slice(cut, None)), self._quoted()
        if shift.correlation is not None:
            cross = (shift.correlation[:cut, cut:] + shift.correlation[cut:, :cut].T) / 2

        def own_rates(times: Array) -> Array:
            home, foreign = self._rate_integrals(times, outer)
            # Quoted forwards already hold the asset's own rate, whichever currency that is in.
            if (
                implied := rate_behind_forwards(getattr(self.market, "dividend", None))
            ) is not None:
                factor = Factor(implied, lambda x: jnp.broadcast_to(x, (-cut,)))
                foreign = integrate([factor], *outer.span(times), rough=outer.rough)
            return home + matmul(foreign - home, quoted.T.astype(home.dtype))

        return inner._replace(rates=own_rates), outer, cross

    def _rate_integrals(self, times: Array, outer: View) -> tuple[Array, Array]:
        """Integrate the payment currency's rate and the foreign ones over each period."""
        home = Factor(as_curve(self.market.rate), jnp.atleast_1d, outer.shift.rate)  # type: ignore[attr-defined]
        foreign = Factor(self._stacked("rate"), jnp.asarray, outer.shift.dividend)
        return tuple(integrate([x], *outer.span(times), rough=outer.rough) for x in (home, foreign))  # type: ignore[return-value]

    def _stacked(self, name: str) -> Curve:
        curves = tuple(as_curve(getattr(rate, name)) for rate in self.exchange_rates)
        return Blend(curves, jnp.eye(len(curves)))

    def _rate_spots(self) -> Array:
        return jnp.stack([rate.spot for rate in self.exchange_rates])

    def _quoted(self) -> np.ndarray:
        """1 where an asset is quoted in a currency, of shape `(M, F)`."""
        return np.array([[float(x == name) for name in self.currencies] for x in self.quoted_in])
