"""Markets that are some forwards times some dynamics."""

import abc
from collections.abc import Iterator
from typing import Self

from jax import Array

from jaxasian._base.assets import Named
from jaxasian._base.checks import Check, Numbers, as_labelled
from jaxasian._base.pytree import evolve
from jaxasian._contracts.observation import Observation
from jaxasian._contracts.terms import Terms
from jaxasian._curves.curve import Curve
from jaxasian._curves.inputs import curve_checks, is_sampled, read_curve
from jaxasian._curves.validation import warn_of_percentages
from jaxasian._dynamics.dynamics import Dynamics, Integral
from jaxasian._forwards.carry import Carry
from jaxasian._forwards.forwards import Forwards
from jaxasian._markets.market import Market
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import View


class Composed(Market):
    """A market that only has to name its `forwards` and its `dynamics`."""

    @property
    @abc.abstractmethod
    def forwards(self) -> Forwards:
        """What the prices are expected to be."""

    @property
    @abc.abstractmethod
    def dynamics(self) -> Dynamics:
        """How they scatter about that."""

    @property
    def spots(self) -> Array:
        return self.forwards.spots

    @property
    def assets(self) -> int:
        return self.forwards.assets

    def problem(self, terms: Terms, view: View) -> Problem:
        view = view._replace(horizon=terms.times[-1])
        if self.has_offsets():
            terms = Observation(self.forwards.offsets(terms.times, view)).rewrite(terms)
        return self.dynamics.problem(terms, self.forwards, view)

    def outside_covariances(self, terms: Terms, view: View, integral: Integral) -> Array:
        return self.dynamics.outside_covariances(terms, self.forwards, view, integral)

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        curves = self._curves()
        yield from self.forwards.checks()
        yield from curve_checks(curves, self.forwards.assets, horizon)
        yield from self.dynamics.checks(self.forwards, horizon, self.names)

    def contract_checks(self, terms: Terms) -> Iterator[Check]:
        return self.dynamics.contract_checks(terms)

    def is_lognormal(self) -> bool:
        return not self.takes_steps()

    def is_linear_in_spots(self) -> bool:
        return self.is_lognormal()

    def takes_steps(self) -> bool:
        return self.dynamics.takes_steps

    def has_offsets(self) -> bool:
        return self.forwards.has_offsets()

    def splits_by_asset(self) -> bool:
        return self.dynamics.splits_by_asset()

    def needs_quadrature(self) -> bool:
        return any(map(is_sampled, self._curves().values())) or self.dynamics.needs_quadrature()

    def lognormal_spots(self, view: View) -> Array:
        return self.forwards.risky_spots(view)

    def with_constant(self, name: str, value: Array) -> Self:
        if name not in vars(self.dynamics):
            return super().with_constant(name, value)
        return evolve(self, **{name: value})

    def read_curves(self, *names: str) -> None:
        """End the construction of a labelled market, whose fields of these names may be curves."""
        vars(self).update({name: read_curve(name, getattr(self, name)) for name in names})
        self.settle_names()  # type: ignore[attr-defined]
        self.run_checks(complete=not (self.needs_quadrature() or self.dynamics.needs_horizon()))
        warn_of_percentages(**{x: getattr(self, x) for x in names if x != "correlation"})

    def _curves(self) -> dict[str, Curve]:
        return self.dynamics.curves(self.forwards.assets) | self.forwards.curves()


class SpotMarket(Composed, Named):
    """A market whose forwards are those of its `spot`, its `rate` and its `dividend`."""

    spot: Numbers
    rate: Numbers | Curve
    dividend: Numbers | Curve

    sets_order = True

    @property
    def forwards(self) -> Carry:
        return Carry(self.spot, self.rate, self.dividend)

    def read_curves(self, *names: str) -> None:
        vars(self).update(spot=as_labelled("spot", self.spot, 0, 1))
        super().read_curves(*names, "correlation", "rate", "dividend")
