"""Gabillon's dynamics of futures contracts."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.checks import Check, Numbers, inspectable
from jaxasian._base.numerics import at_least, einsum, safe_sqrt
from jaxasian._base.pytree import evolve, record, static
from jaxasian._contracts.observation import Summands
from jaxasian._contracts.terms import Terms
from jaxasian._curves.curve import Curve, Term, along_first_axis
from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._curves.integrals import Factor, integrate
from jaxasian._dynamics.dynamics import Dynamics, Integral, correlation_factor
from jaxasian._forwards.roll import Roll
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.readout import Legs
from jaxasian._problems.view import View
from jaxasian._smiles.smile_curve import SmileCurve

_RANGE_SHARE = 0.7
"""The short-term factor grows exponentially, and may use this share of the range of exponents."""


@record
class TwoFactor(Dynamics):
    """Two Gaussian components drive all contracts of a commodity, however many there are.

    With `f(t) = exp(mean_reversion t)`, a contract's log price is `U / f(expiry) + V`, where
    `dU = f (short_vol dW1 - long_vol dW2)` and `dV = long_vol dW2`. The path holds every `U`, and
    then every `V`.

    Attributes:
        futures: The curve of each commodity.
        correlation: The correlation of their short-term factors.
        holds_quotes: Whether implied volatilities stay as they are while time passes.
    """

    futures: tuple[FuturesCurve, ...]
    correlation: Any
    holds_quotes: bool = static()

    takes_steps = False

    def problem(self, terms: Terms, forwards: Roll, view: View) -> Lognormal:
        m, (growth, vols, scales) = forwards.assets, self._factors(terms.times, view)
        factors = [
            Factor(growth, lambda x: x[:, :, None, None]),
            Factor(growth, lambda x: x[None, None]),
        ]
        if m > 1:
            pairs = correlation_factor(self.correlation, m, view)
            factors.append(
                pairs._replace(
                    arrange=lambda x: pairs.arrange(x)[None, :, None],
                    offset=jnp.asarray(pairs.offset)[:, None],
                )
            )
        overlaps = integrate(factors, *view.span(terms.times), rough=view.rough)
        rates = einsum("pua,uavb,qvb->paqb", vols, self._factor_correlations(), vols)
        increments = (overlaps * rates).reshape(-1, 2 * m, 2 * m)

        owners = np.repeat(np.arange(m), [len(curve.prices) for curve in self.futures])
        expiries = jnp.concatenate([curve.expiries for curve in self.futures])
        fades = jnp.exp(growth.rates[:, owners] * (growth.middle - at_least(expiries, 0.0)))
        loadings = (scales * fades).T[..., None] * np.eye(m)[owners, None]
        readout = Legs(loadings.reshape(-1, 2 * m), forwards.contracts(terms.times))
        problem = forwards.lognormal(terms, view, increments, readout=readout)
        return self._with_smiles(problem, view) if self.has_smiles() else problem

    def outside_covariances(
        self, terms: Terms, forwards: Roll, view: View, integral: Integral
    ) -> Array:
        # An exchange rate counts as one more commodity, with a short-term factor alone.
        growth, vols, _ = self._factors(terms.times, view)
        shares = vols[:, 0] + vols[:, 1] * jnp.stack([curve.correlation for curve in self.futures])
        table = shares[..., None] * integral([Factor(growth, lambda x: x[..., None])], terms.times)
        return table.reshape(len(table), 2 * forwards.assets, -1)

    def contract_checks(self, terms: Terms) -> Iterator[Check]:
        limit = _RANGE_SHARE * np.log(np.finfo(jnp.result_type(float)).max)
        for curve in self.futures:
            _, times, rate = inspectable(terms.times, curve.mean_reversion)
            span, remedy = rate * times[-1], f"give at most {limit:.0f}, or use float64"
            yield Check(span <= limit, "mean_reversion times the last fixing time", span, remedy)

    def splits_by_asset(self) -> bool:
        return False

    def has_smiles(self) -> bool:
        """Whether any contract is a sum of several lognormal terms."""
        return any(isinstance(curve, SmileCurve) for curve in self.futures)

    def vega_counts(self) -> list[int]:
        """The number of each commodity's vegas."""
        return [1 if x.implied_vols is None else len(x.prices) for x in self.futures]

    def _with_smiles(self, problem: Lognormal, view: View) -> Lognormal:
        """Give each term of each price a column, whose logarithm is a multiple of its driver."""
        tables = [curve.terms(*moves) for curve, *moves in self._moves(view)]
        count, readout = max(shares.shape[1] for shares, _ in tables), problem.readout
        shares, powers = (
            jnp.vstack([jnp.pad(x, ((0, 0), (0, count - x.shape[1]))) for x in own]).T
            for own in zip(*tables, strict=True)
        )
        assert isinstance(readout, Legs)
        legs = jnp.hstack([readout.legs + k * len(readout.loadings) for k in range(count)])
        return evolve(
            problem,
            underlying=Summands(shares[:, readout.legs].swapaxes(0, 1)).rewrite(problem.underlying),
            base_forwards=jnp.tile(problem.base_forwards, count),
            readout=Legs(jnp.vstack(list(powers[..., None] * readout.loadings)), legs),
            drivers=jnp.tile(problem.spot_drivers(), (1, count, 1)),
        )

    def _moves(self, view: View) -> list[tuple[Any, ...]]:
        """Each curve, its part of the shift of volatilities, and the time that it ages by."""
        vegas: list[Any] = [None] * len(self.futures)
        if view.shift.vol is not None:
            vegas = jnp.split(view.shift.vol, np.cumsum(self.vega_counts())[:-1])
        elapsed = view.shift.time if self.holds_quotes else None
        return [(*pair, elapsed) for pair in zip(self.futures, vegas, strict=True)]

    def _factors(self, times: Array, view: View) -> tuple["_Growth", Array, Array]:
        """The components' growth, their volatilities by factor, and the contracts' scales."""
        moved = [curve.moved(*moves) for curve, *moves in self._moves(view)]
        short, long, scales = zip(*moved, strict=True)
        first, second = jnp.stack(short), jnp.stack(long)
        rates = np.array([[1], [0]]) * jnp.stack([x.mean_reversion for x in self.futures])
        vols = jnp.array([[first, -second], [0 * first, second]])
        return _Growth(rates, lax.stop_gradient(times[-1]) / 2), vols, jnp.concatenate(scales)

    def _factor_correlations(self) -> Array:
        """The correlations of all factors, `(2, M, 2, M)`, per unit of the commodities' own."""
        own = jnp.stack([curve.correlation for curve in self.futures])
        shared, rest = jnp.stack([jnp.ones_like(own), own]), safe_sqrt(1 - own**2)
        apart = jnp.where(np.eye(len(own)), 1 - own**2, jnp.outer(rest, rest))
        return (shared[:, :, None, None] * shared).at[1, :, 1].add(apart)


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
