"""Calls, puts, digitals and forwards."""

import abc
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxasian._base.checks import Check, Numbers, as_array, finite, require_one_of
from jaxasian._base.pytree import evolve
from jaxasian._base.rows import Rows
from jaxasian._contracts.payoff import Payment
from jaxasian._contracts.smoothness import may_kink
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Arithmetic, Custom, Geometric, Underlying

KINDS = ("call", "put", "digital_call", "digital_put", "forward")


class Option(Payment):
    """A payment that is made if some function of the prices ends beyond a strike."""

    strike: Numbers
    kind: str

    @abc.abstractmethod
    def level(self, prices: Array) -> Array:
        """The number that is struck, for a whole table of prices."""

    def amount(self, prices: Array) -> Array:
        excess = self._sign * (self.level(prices) - self.strike)
        return jnp.ones_like(excess) if self._digital else excess

    def conditions(self, prices: Array) -> Array:
        return (
            jnp.zeros(0)
            if self.kind == "forward"
            else self._sign * (self.level(prices) - self.strike)
        )

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        yield finite("strike", self.strike)

    def _read(self, rows: Rows) -> None:
        require_one_of("kind", self.kind, KINDS)
        vars(self).update(strike=as_array("strike", self.strike))
        if shape := self.strike.shape:
            raise ValueError(f"strike has shape {shape}: give one number; jax.vmap prices many")
        super()._read(rows)

    @property
    def _sign(self) -> float:
        return -1.0 if self.kind.endswith("put") else 1.0

    @property
    def _digital(self) -> bool:
        return self.kind.startswith("digital")

    def _struck(self, underlying: Underlying) -> Terms:
        terms = self._terms_on(underlying, self.strike, self._sign, digital=self._digital)
        return evolve(terms, linear=True) if self.kind == "forward" else terms

    def _struck_on(self, function: Custom, assets: int) -> Terms:
        """The terms of an option on a function of the prices on all its dates."""
        terms = self._struck(self._seasoned(function, assets))
        # A digital's derivatives come from Malliavin weights, unless it is stated as a condition.
        kinked = terms.digital and may_kink(terms.underlying, len(terms.times), assets)
        return terms.contingent() if kinked else terms

    def _struck_on_average(self, average: type[Arithmetic | Geometric], weights: Array) -> Terms:
        """The terms of an option on an average with these weights on all its dates, `(N, M)`."""
        xp, past, assets = self._namespace(), self._observed, weights.shape[1]
        fixings = xp.asarray(self.fixings if past else []).reshape(past, assets)
        accrued = (weights[:past] * (xp.log(fixings) if average is Geometric else fixings)).sum()
        weights = weights[past:] if past < len(weights) else xp.zeros((1, assets))
        return self._struck(average(weights, accrued))
