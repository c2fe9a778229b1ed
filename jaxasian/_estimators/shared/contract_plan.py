"""Estimating any number of contracts with one timeline on one set of paths.

Preparing the model, simulating a block and evaluating the contracts on it are separate programs. So
a new contract compiles only the last, and a new market only needs new numbers.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import host, side_by_side
from jaxasian._base.autodiff import along_each, differentiated_as
from jaxasian._base.compilation import UNOPTIMIZED, compiled
from jaxasian._base.numerics import as_floats
from jaxasian._base.pytree import choice, evolve, record
from jaxasian._contracts.timeline import bare_timeline
from jaxasian._contracts.underlyings import CashFlows
from jaxasian._estimators.job import Family, Job, family_of
from jaxasian._estimators.method import Draw, Estimator, Method, block_size
from jaxasian._estimators.profits import Profits
from jaxasian._estimators.quantities import Malliavin, Price, Quantity
from jaxasian._estimators.shared.contract_summary import ContractSummary
from jaxasian._estimators.shared.contract_sums import Trade, block_sums
from jaxasian._estimators.shared.pool import (
    PathPlan,
    Plan,
    Pool,
    ProfitsPlan,
    each_wanted,
    evaluated,
)
from jaxasian._estimators.shared.smoothing import ForReverseMode, Smoothed, TwiceSmoothed
from jaxasian._estimators.shared.timeline_model import Scales, Stored, TimelineModel
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets.market import Market
from jaxasian._problems.paths import PILOT_PATHS
from jaxasian._problems.view import Shift
from jaxasian._samplers.hashing import derive
from jaxasian._samplers.sampler import Layout, to_normal

NO_WEIGHTS = "a contract that steps over its dates has no Malliavin weights"
_BLOCK_BUDGET = 2**11
"""The normals of one step of a block of paths: enough to outweigh the call of two programs."""
_WIDTH = 2.0
"""The kernel's half-width in standard deviations is this over the seventh root of the paths."""


@choice
class OnTimeline(Simulation):
    """A `Simulation` of cash flows, whose conditions are smoothed on the stored paths."""

    @classmethod
    def like(cls, method: Simulation) -> "OnTimeline":
        """Copy a method, with enough points in each block to measure the conditions' deviations."""
        return cls(
            **vars(method) | {"points": PILOT_PATHS * math.ceil(method.points / PILOT_PATHS)}
        )

    def estimator(self, quantity: Any, family: Any) -> Estimator:
        """Price one contract in one program, as a scenario of a mixture needs."""
        flows = jax.tree.map(lambda x: x[None], evolve(family(Shift()).underlying, observations=()))

        def plan_at(shift: Shift) -> ContractPlan:
            model, scales, errors = TimelineModel.of(quantity, self, family, shift)
            trades = _trades_on(family, flows, scales, errors)
            return ContractPlan.of(Job(quantity, self, None), model, *trades)  # type: ignore[arg-type]

        plan = _plan(quantity, lambda: family, plan_at)
        return lambda draws: jax.tree.map(lambda x: x[0], plan.sample(draws))


def plan_contracts(market: Market, pool: Pool) -> Plan:
    """Prepare the paths of a pool of contracts, all of which have the same dates."""
    job, method = pool.job, pool.job.method
    timeline, times = job._replace(terms=None), job.terms.times[0]  # type: ignore[arg-type]
    unmoved = _model(market, timeline, times, Shift(), method=method)
    errors = evaluated(unmoved[2])

    def plan_at(shift: Shift) -> ContractPlan:
        still = not jax.tree.leaves(shift)
        model, scales, _ = (
            unmoved if still else _model(market, timeline, times, shift, method=method)
        )
        trades = _trades(
            market, timeline, times, job.terms.underlying, scales, errors, method=method
        )
        return ContractPlan.of(job, model, *trades)

    return _plan(job.quantity, lambda: _family(market, timeline, times), plan_at)


def _plan(
    quantity: Quantity, family: Callable[[], Family], plan_at: Callable[[Shift], Plan]
) -> Plan:
    if isinstance(quantity, Malliavin):
        raise ValueError(f"{NO_WEIGHTS}: use the default estimator")
    return (
        ProfitsPlan(quantity, family(), plan_at)
        if isinstance(quantity, Profits)
        else plan_at(Shift())
    )


def _family(market: Market, job: Job, times: Array) -> Family:
    return family_of(as_floats(market), job._replace(terms=bare_timeline(as_floats(times))))


@compiled(options=UNOPTIMIZED)
def _model(market: Market, job: Job, times: Array, shift: Shift, *, method: Simulation) -> Any:
    return TimelineModel.of(job.quantity, method, _family(market, job, times), shift)


@compiled(options=UNOPTIMIZED)
def _trades(market: Market, job: Job, times: Array, *inputs: Any, method: Method) -> Any:
    return _trades_on(_family(market, job, times), *inputs)


def _trades_on(
    family: Family, flows: CashFlows, scales: Scales, errors: Callable[[], Array] | None
) -> tuple[Trade, Any]:
    """Discount stacked cash flows, and give each contract a copy of what its summary needs."""
    flows, changes = as_floats(flows), None

    def discounts(shift: Shift) -> Array:
        return (
            jax.vmap(jax.vmap(partial(family.discount, shift)))(flows.paid_at) + 0 * flows.paid_at
        )

    if scales.directions is not None and scales.directions.rate is not None:
        moves = Shift(rate=scales.directions.rate, time=scales.directions.time)
        changes = along_each(discounts, jax.tree.map(lambda x: 0 * x[0], moves), moves)[1].swapaxes(
            0, 1
        )
    error = jnp.zeros(()) if errors is None else (errors() * scales.per_deviation).max()
    shared = scales, error, jnp.zeros((), bool)
    copies = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (len(flows.paid_at), *jnp.shape(x))), shared
    )
    return Trade(flows, discounts(Shift()), changes), copies


@record
class ContractPlan(PathPlan):
    """The `model` that some stacked `trades` share, and the `finishing` of each."""

    quantity: Quantity
    method: Simulation
    model: TimelineModel
    trades: Trade
    finishing: ContractSummary

    @classmethod
    def of(cls, job: Job, model: TimelineModel, trades: Trade, scales: Any) -> "ContractPlan":
        """Put it together. The profits of a ladder are prices as far as the paths go."""
        quantity = Price() if isinstance(job.quantity, Profits) else job.quantity
        return cls(
            quantity, job.method, model, trades, ContractSummary(quantity, job.method, *scales)
        )  # type: ignore[arg-type]

    @property
    def summaries(self) -> ContractSummary:
        return self.finishing

    @property
    def derivatives(self) -> int:
        return isinstance(self.quantity, Price) * (1 + self.trades.flows.smooth)

    def replication(self, wanted: Any, draw: Draw) -> dict[str, Array]:
        if self.model.left_out is not None:
            return _with_singular_correlations(self, wanted, draw)
        if host.is_running() or not self.derivatives:
            return self.path_means(wanted, draw)
        # Only derivatives pay for the paths that have second ones.
        smoothing = TwiceSmoothed if self.derivatives == 2 else ForReverseMode
        for_derivatives = partial(ContractPlan.path_means, smoothing=smoothing)
        means = differentiated_as(for_derivatives, ContractPlan.path_means, self, wanted, draw)
        term = self.singular_term(self.model.singular, self.model.paths.blocks, draw)
        return means | {"price": means["price"] + term[:, None, None]}

    def finest_prices(self, blocks: Array, seed: Array) -> Array:
        plan = evolve(self, model=evolve(self.model, paths=evolve(self.model.paths, blocks=blocks)))
        return plan.path_means(None, Draw(seed), smoothing=ForReverseMode)["price"][:, 0, 1]

    def path_means(
        self, wanted: Any, draw: Draw, *, smoothing: type[Smoothed] = Smoothed
    ) -> dict[str, Array]:
        """One replication of the means of all that the `wanted` contracts need."""
        method, (steps, components) = self.method, self.model.paths.blocks.shape[:2]
        units = block_size(method.points // PILOT_PATHS, PILOT_PATHS * components, _BLOCK_BUDGET)
        layout = draw.layout(steps * components, method.points, PILOT_PATHS * units)
        # The kernel narrows as paths are added, so that its bias falls as fast as the noise does.
        width = _WIDTH * (1.0 * method.replications * method.points * draw.stop) ** (-1 / 7)
        options = {"method": method, "layout": layout, "curved": smoothing is TwiceSmoothed}

        def one_block(index: Any) -> dict[str, Array]:
            stored = _simulate(self.model, draw.seed, index, **options)
            return _evaluate(
                self.quantity,
                self.model,
                stored,
                self.trades,
                wanted,
                width,
                method=method,
                smoothing=smoothing,
            )

        return draw.average(one_block, layout)


def _with_singular_correlations(plan: ContractPlan, wanted: Any, draw: Draw) -> dict[str, Array]:
    """Where a correlation is singular, two more passes add what its derivatives leave out."""
    model, singular = plan.model, plan.model.singular
    assert singular is not None

    def one_pass(index: Any) -> dict[str, Array]:
        probed = _probed(model, index, method=None)
        means = evolve(plan, model=probed).path_means(wanted, draw)
        correlations = np.arange(means["slopes"].shape[-1])[::-1] < model.counts[-1]
        counts = {name: (index == 0) | (name == "slopes" and correlations) for name in means}
        return {name: x * counts[name] for name, x in means.items()}

    passes = 1 + 2 * (np.asarray(singular.to_greeks) if host.is_running() else singular.to_greeks)
    return side_by_side.total(one_pass, passes, 1)


@compiled(options=UNOPTIMIZED)
def _probed(model: TimelineModel, index: Array, *, method: None) -> TimelineModel:
    return model.probed(jnp.array([0.0, 1.0, -1.0])[index])


@compiled("layout", "curved")
def _simulate(
    model: TimelineModel,
    seed: Array,
    index: Array,
    *,
    method: Simulation,
    layout: Layout,
    curved: bool,
) -> Stored:
    normals = to_normal(method.sampler.stream(derive(seed, 0), layout)(index))
    return model.simulate(normals, curved=curved)


@compiled("smoothing")
def _evaluate(
    quantity: Quantity,
    model: TimelineModel,
    stored: Stored,
    trades: Trade,
    wanted: Array | None,
    width: Array,
    *,
    method: Method,
    smoothing: type[Smoothed],
) -> dict[str, Array]:
    sums = block_sums(quantity, model, stored, as_floats(width), smoothing)
    return each_wanted(sums, trades, wanted)
