"""Stochastic local volatility: Heston's variance, with a leverage that keeps each asset's smile."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.checks import Check, inspectable
from jaxasian._base.names import Names
from jaxasian._base.notices import warn
from jaxasian._base.numerics import running_sum, safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, is_traced, record
from jaxasian._contracts.terms import Terms
from jaxasian._dynamics.dynamics import Integral
from jaxasian._dynamics.heston import StochasticVariance
from jaxasian._dynamics.heston_errors import HestonErrors
from jaxasian._dynamics.heston_law import Parameters
from jaxasian._dynamics.heston_scheme import HestonScheme
from jaxasian._dynamics.leverage_scheme import Lamperti, LeverageScheme, Row
from jaxasian._dynamics.smiles import Sampled, Smiles, Tabulation
from jaxasian._forwards.carry import Carry
from jaxasian._problems.scheme import LogScheme
from jaxasian._problems.simulator import Simulator
from jaxasian._problems.stepped import Stepped
from jaxasian._problems.view import View
from jaxasian._smiles.slide import Slide
from jaxasian._smiles.spline_table import Splines, SplineTable

_OWN_NOISE = 0.05
"""In the Gaussian path, what drives a variance alone has this share of its price's variance. That
only ranks the two for a construction."""
_STEPS = 64
"""The usual number of a fit's steps, each of which is a period of its table."""
_PAST_HORIZON = 1.05
"""A trade may last this many times the horizon before the leverage is too old for it."""


@record
class Leveraged(Smiles):
    """Each local variance is multiplied by Heston's variance over its mean given the price.

    Attributes:
        parameters: Heston's parameters.
        table: For each asset, the logarithm of that conditional mean over the plain one.
    """

    parameters: Parameters
    table: SplineTable

    needs_noise = True

    def problem(
        self, terms: Terms, forwards: Carry, view: View, slide: Slide | None = None
    ) -> Stepped:
        view = self._refined(view)
        problem = super().problem(terms, forwards, view, slide)
        smiles, (starts, ends) = problem.simulator, problem.simulator.periods()
        assert isinstance(smiles.scheme, LogScheme)
        # A vega moves the smile, whose level the leverage keeps whatever Heston's is.
        each = self._heston.in_view(forwards.assets, View(assets=view.assets))
        heston, spans = HestonScheme(each), smiles.on_each_grid(smiles.spans)[:, None]
        plain = Simulator(heston, heston.rows(spans[:, 0]), smiles.spans)
        means = spans * each.mean_variance(starts[:, None], spans)

        own = problem.cells.by_step(problem.cells.variances)
        variances, assets = jnp.hstack([own, _OWN_NOISE * own]), own.shape[1]
        increments = jnp.pad(problem.increments, ((0, 0), (0, assets), (0, assets)))
        increments += variances[:, None] * np.diag(np.arange(2 * assets) >= assets)
        per_root = safe_divide(1.0, safe_sqrt(smiles.on_each_grid(variances)))[..., None]

        tabulated = Tabulation(self, forwards, view, slide).for_problem(_tabulate, problem)
        local, to_origins = Simulator.of(heston, tabulated, smiles.spans).rows
        maps = jax.vmap(Lamperti.of)(local, self._in_view(view).on_steps(starts, ends), to_origins)
        levels = smiles.on_each_grid(own)
        scales = safe_sqrt(safe_divide(levels, means)) + (spans == 0)  # An empty step stays finite.
        rows = Row(plain.rows._replace(per_root=per_root), scales, local, maps)
        leverages = safe_sqrt(safe_divide(*map(running_sum, (own, means[: len(own)]))))[1::2]
        assert problem.european_errors is not None
        errors = _Errors(
            problem.european_errors, *lax.stop_gradient((HestonErrors(plain), leverages))
        )
        simulator = Simulator(LeverageScheme(heston, smiles.scheme), rows, smiles.spans)
        return evolve(problem, increments=increments, simulator=simulator, european_errors=errors)

    def outside_covariances(
        self, terms: Terms, forwards: Carry, view: View, integral: Integral
    ) -> Array:
        own = super().outside_covariances(terms, forwards, self._refined(view), integral)
        return jnp.pad(own, ((0, 0), (0, forwards.assets), (0, 0)))

    def checks(
        self, forwards: Carry, horizon: Array | None, names: Names | None
    ) -> Iterator[Check]:
        if not self.follows_forwards():
            raise ValueError(
                "smile depends on the price itself, but a leverage moves with the forward: let "
                "fit_leverage make this market, which ties the two together"
            )
        yield from super().checks(forwards, horizon, names)
        yield from heston_checks(self.parameters, forwards)
        yield from self.table.checks("variances", forwards.assets)

    def contract_checks(self, terms: Terms) -> Iterator[Check]:
        if not is_traced((terms.times, self.table.times)):
            horizon, end = np.asarray(self.table.times)[-1], np.asarray(terms.times)[-1]
            if end > _PAST_HORIZON * horizon:
                warn(
                    f"a trade lasts {end:.3g} years, but the leverage keeps the smile only up to "
                    f"its horizon of {horizon:.3g}: fit it to a later one"
                )
        return super().contract_checks(terms)

    @property
    def _heston(self) -> StochasticVariance:
        return StochasticVariance(self.parameters, self.correlation)

    def _refined(self, view: View) -> View:
        """A leverage whose fit needed more than the usual steps needs them for prices too."""
        return view._replace(refinement=view.refinement * max(1, len(self.table.times) // _STEPS))

    def _in_view(self, view: View) -> SplineTable:
        if view.assets is None:
            return self.table
        times, *tables = self.table
        return SplineTable(times, *jax.tree.map(lambda x: x[..., view.assets], tables))


def _tabulate(smile: Sampled) -> tuple[Splines, Splines | None]:
    """The variance goes with the rank of a price, so its table follows any smile that slides."""
    return smile.log_relative(), smile.slid and smile.spline(smile.slid.to_origins)


def heston_checks(parameters: Parameters, forwards: Carry) -> Iterator[Check]:
    """Yield the conditions on Heston's parameters under a leverage."""
    yield from StochasticVariance(parameters, None).checks(forwards, None, None)
    for name in ("v0", "theta"):
        _, value = inspectable(getattr(parameters, name))
        yield Check(value > 0, name, value, "no leverage can lift a variance of 0, so give more")


@record
class _Errors:
    """The function that adds up what the steps hide of the smiles and of Heston's variance."""

    smiles: Callable[[], Array]
    heston: HestonErrors
    leverages: Array

    def __call__(self) -> Array:
        return self.smiles() + self.leverages * self.heston()
