"""Estimating any number of contracts with one timeline on one set of paths.

Preparing the model, simulating a block and evaluating the contracts on it are separate programs. So
a new contract compiles only the last, and a new market only needs new numbers.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxasian._base import host, side_by_side
from jaxasian._base.autodiff import along_each, differentiated_as
from jaxasian._base.compilation import UNOPTIMIZED, compiled
from jaxasian._base.numerics import as_floats
from jaxasian._base.pytree import choice, evolve, record
from jaxasian._contracts.timeline import bare_timeline
from jaxasian._contracts.underlyings import CashFlows
from jaxasian._estimators.greeks import AllGreeks
from jaxasian._estimators.job import Family, Job
from jaxasian._estimators.method import Draw, Estimator, Method, block_size
from jaxasian._estimators.profits import Profits
from jaxasian._estimators.quantities import Malliavin, Pathwise, Price, Quantity
from jaxasian._estimators.shared.contract_summary import ContractSummary
from jaxasian._estimators.shared.contract_sums import Trade, block_sums
from jaxasian._estimators.shared.differences import (
    Differences,
    DifferencesPlan,
    moved_market,
    plan_bumps,
)
from jaxasian._estimators.shared.likelihood_ratio import LikelihoodRatio
from jaxasian._estimators.shared.pool import (
    PathPlan,
    Plan,
    Pool,
    ProfitsPlan,
    each_wanted,
    evaluated,
    is_still,
)
from jaxasian._estimators.shared.smoothing import Exact, ForReverseMode, Smoothed, TwiceSmoothed
from jaxasian._estimators.shared.timeline_model import Scales, Stored, TimelineModel
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets.market import Market
from jaxasian._problems.paths import PILOT_PATHS
from jaxasian._problems.stepped_paths import SteppedPaths
from jaxasian._problems.view import Shift
from jaxasian._samplers.hashing import derive, noise
from jaxasian._samplers.sampler import Layout, as_one_set, to_normal

NO_WEIGHTS = "a contract that steps over its dates has no Malliavin weights"
_BLOCK_BUDGET = 2**11
"""The normals of one step of a block of paths: enough to outweigh the call of two programs."""
_WIDTH = 4.0
"""The kernel's half-width in standard deviations is this over the seventh root of the paths."""


@choice
class OnTimeline(Simulation):
    """A `Simulation` of cash flows, whose conditions are smoothed on the stored paths.

    Among all the Greeks, the price and the deltas get `for_deltas` times as many points as the
    others, whose paths cost several times as much. A price that need not be `smooth` in its inputs
    takes the best of the kernels, as Greeks do.
    """

    for_deltas: int = 1
    smooth: bool = True

    @classmethod
    def like(cls, method: Simulation) -> "OnTimeline":
        """Copy a method, with enough points in each block to measure the conditions' deviations."""
        fields: dict[str, Any] = dict(vars(method))
        fields["points"] = PILOT_PATHS * math.ceil(method.points / PILOT_PATHS)
        return cls(**fields)

    def estimator(self, quantity: Any, family: Any) -> Estimator:
        """Price one contract in one program, as each scenario of a mixture needs."""
        flows = evolve(family(Shift()).underlying, observations=())
        stacked, asked = jax.tree.map(lambda x: x[None], flows), _of_paths(quantity)

        def plan_at(shift: Shift) -> ContractPlan:
            model, scales, errors = TimelineModel.of(asked, self, family, shift)
            trades, summaries = _trades_on(asked, self, family, stacked, scales, errors)
            return ContractPlan(asked, self, model, trades, summaries)

        plan = _plan(quantity, lambda: family, plan_at, lambda work, *x: work(family, *x))
        return lambda draws: jax.tree.map(lambda x: x[0], plan.sample(draws))


def plan_contracts(market: Market, pool: Pool) -> Plan:
    """Prepare the paths of a pool of contracts, all of which have the same dates."""
    job: Any = pool.job
    quantity, method = _of_paths(job.quantity), job.method
    timeline = _Timeline(market, quantity, job.terms.times[0], job.assets)
    unmoved = _model(timeline, Shift(), method=method)
    errors = evaluated(unmoved[2])

    def plan_at(shift: Shift) -> ContractPlan:
        model, scales, _ = unmoved if is_still(shift) else _model(timeline, shift, method=method)
        trades, summaries = _trades(timeline, job.terms.underlying, scales, errors, method=method)
        return ContractPlan(quantity, method, model, trades, summaries)

    def on_family(work: Callable[..., Any], *inputs: Any) -> Any:
        return _on_family(timeline, *inputs, method=method, work=work)

    return _plan(job.quantity, partial(timeline.family, method), plan_at, on_family)


def _of_paths(quantity: Quantity) -> Quantity:
    """What the paths are asked for. Profits and differences need only prices of them."""
    return Price() if isinstance(quantity, Profits | Differences) else quantity


def _plan(
    quantity: Quantity,
    family: Callable[[], Family],
    plan_at: Callable[[Shift], "ContractPlan"],
    on_family: Callable[..., Any],
) -> Plan:
    """Plan a quantity. `on_family(work, *inputs)` calls `work(family, *inputs)` in a program."""
    if isinstance(quantity, Malliavin):
        raise ValueError(f"{NO_WEIGHTS}: use the default estimator")
    if isinstance(quantity, Profits):
        return ProfitsPlan(quantity, family(), plan_at)
    unmoved = plan_at(Shift())
    if not isinstance(quantity, Differences):
        return unmoved

    def moved(shift: Shift) -> Plan:
        paths, discounts = on_family(moved_market, shift, unmoved.trades.flows.paid_at)
        trades = unmoved.trades._replace(discounts=discounts)
        fields = {"model": evolve(unmoved.model, paths=paths), "trades": trades}
        return ExactPlan(**vars(unmoved) | fields)

    summaries, bumps = on_family(plan_bumps, quantity, unmoved.summaries)
    return DifferencesPlan(summaries, bumps, moved)


class _Timeline(NamedTuple):
    """All that the model of a pool depends on, which is none of its payoffs."""

    market: Market
    quantity: Quantity
    times: Array
    assets: Array | None

    def family(self, method: Method) -> Family:
        job = Job(self.quantity, method, bare_timeline(as_floats(self.times)), self.assets)
        return as_floats(self.market).reading(job)


@compiled(options=UNOPTIMIZED)
def _model(timeline: _Timeline, shift: Shift, *, method: Simulation) -> Any:
    return TimelineModel.of(timeline.quantity, method, timeline.family(method), shift)


@compiled("work", options=UNOPTIMIZED)
def _on_family(timeline: _Timeline, *inputs: Any, method: Method, work: Any) -> Any:
    return work(timeline.family(method), *inputs)


@compiled(options=UNOPTIMIZED)
def _trades(timeline: _Timeline, *inputs: Any, method: Method) -> tuple[Trade, ContractSummary]:
    return _trades_on(timeline.quantity, method, timeline.family(method), *inputs)


def _trades_on(
    quantity: Quantity,
    method: Method,
    family: Family,
    flows: CashFlows,
    scales: Scales,
    errors: Any,
) -> tuple[Trade, ContractSummary]:
    """Discount stacked cash flows, and give each contract its summary."""
    flows, changes = as_floats(flows), None

    def discounts(shift: Shift) -> Array:
        return jnp.vectorize(partial(family.discount, shift))(flows.paid_at)

    directions = scales.directions or Shift()
    if not is_still(moves := Shift(rate=directions.rate, time=directions.time)):
        origin = jax.tree.map(lambda x: 0 * x[0], moves)
        changes = along_each(discounts, origin, moves)[1].swapaxes(0, 1)
    error = jnp.zeros(()) if errors is None else (errors() * scales.per_deviation).max()
    summary = ContractSummary(quantity, method, scales, error)
    summaries = jax.vmap(lambda: summary, axis_size=len(flows.paid_at))()
    return Trade(flows, discounts(Shift()), changes), summaries


@record
class ContractPlan(PathPlan):
    """The `model` that some stacked `trades` share, and what is `finishing` each.

    Any `spot_moves` have a row for each scenario, with the move of each spot's logarithm.
    """

    quantity: Quantity
    method: OnTimeline
    model: TimelineModel
    trades: Trade
    finishing: ContractSummary
    spot_moves: Array | None = None

    @property
    def summaries(self) -> ContractSummary:
        return self.finishing

    @property
    def derivatives(self) -> int:
        priced = isinstance(self.quantity, Price) and self.spot_moves is None
        return priced * (1 + self.trades.flows.smooth)

    @property
    def scales_with_spots(self) -> bool:
        paths = self.model.paths
        return not isinstance(paths, SteppedPaths) or paths.scales_with_spots

    def with_spot_moves(self, amounts: Array) -> "ContractPlan":
        return evolve(self, spot_moves=jnp.log1p(amounts / self.finishing.scales.spots[0]))

    def replication(self, wanted: Any, draw: Draw) -> dict[str, Array]:
        if isinstance(self.quantity, AllGreeks):
            return self._all_greeks(wanted, draw)
        if isinstance(self.quantity, LikelihoodRatio):
            return self._with_any_singular_part(wanted, draw)
        if host.is_running() or not self.derivatives:
            return self.path_means(wanted, draw)
        smoothing = TwiceSmoothed if self.derivatives == 2 else ForReverseMode
        for_derivatives = partial(ContractPlan.path_means, smoothing=smoothing)
        means = differentiated_as(for_derivatives, ContractPlan.path_means, self, wanted, draw)
        prices = self.completed(means["price"], self.model.singular, self.model.paths.blocks, draw)
        return means | {"price": prices}

    def finest_prices(self, blocks: Array, seed: Array) -> Array:
        plan = evolve(self, model=evolve(self.model, paths=evolve(self.model.paths, blocks=blocks)))
        return plan.path_means(None, Draw(seed), ForReverseMode)["price"][:, 0, 1]

    def path_means(
        self, wanted: Any, draw: Draw, smoothing: type[Smoothed] = Smoothed
    ) -> dict[str, Array]:
        """One replication of the means of all that the `wanted` contracts need."""
        method, model = self.method, self.model
        steps, components = model.paths.blocks.shape[:2]
        units = block_size(method.points // PILOT_PATHS, PILOT_PATHS * components, _BLOCK_BUDGET)
        layout = draw.layout(steps * components, method.points, PILOT_PATHS * units)
        # The kernel narrows as paths are added, so that its bias falls as fast as the noise does.
        width = _WIDTH * (1.0 * method.replications * method.points * draw.stop) ** (-1 / 7)
        kinds = {
            "curved": smoothing is TwiceSmoothed,
            "blurred": isinstance(self.quantity, LikelihoodRatio),
        }
        simulate = partial(
            _simulate, model, draw.seed, draw.in_all, method=method, layout=layout, **kinds
        )
        evaluate = partial(_evaluate, self.quantity, model, method=method, smoothing=smoothing)
        return draw.average(
            lambda index: evaluate(simulate(index), self.trades, wanted, width, self.spot_moves),
            layout,
        )

    def _all_greeks(self, wanted: Any, draw: Draw) -> dict[str, Array]:
        means = self._with_any_singular_part(wanted, draw)
        if (factor := self.method.for_deltas) == 1:
            return means
        plan = evolve(
            self,
            quantity=Pathwise(),
            method=self.method.resized(points=factor * self.method.points),
            model=evolve(self.model, changes=[], counts=()),
            trades=self.trades._replace(discount_changes=None),
        )
        deltas, xp = plan.path_means(wanted, draw), np if host.is_running() else jnp
        others = means["slopes"][..., self.model.paths.spots :]
        return means | deltas | {"slopes": xp.concatenate([deltas["slopes"], others], axis=-1)}

    def _with_any_singular_part(self, wanted: Any, draw: Draw) -> dict[str, Array]:
        """Where a correlation is singular, two more passes add what its derivatives leave out."""
        singular, left_out = self.model.singular, self.model.left_out
        if singular is None or left_out is None:
            return self.path_means(wanted, draw)

        def one_pass(index: Any) -> dict[str, Array]:
            model = _probed(self.model, index, method=None)
            means = evolve(self, model=model).path_means(wanted, draw)
            correlations = np.arange(means["slopes"].shape[-1])[::-1] < len(left_out)
            counts = {name: (index == 0) | (name == "slopes" and correlations) for name in means}
            return {name: x * counts[name] for name, x in means.items()}

        needed = np.asarray(singular.to_greeks) if host.is_running() else singular.to_greeks
        return side_by_side.total(one_pass, 1 + 2 * needed, 1)


@record
class ExactPlan(ContractPlan):
    """The same for prices whose conditions are not smoothed."""

    @property
    def derivatives(self) -> int:
        return 0

    def replication(self, wanted: Any, draw: Draw) -> dict[str, Array]:
        return self.path_means(wanted, draw, Exact)

    def means(self, draws: Draw, wanted: Any, mesh: Mesh | None) -> dict[str, Array]:
        # The many moves of the market keep all cores busy, so each needs only one call.
        return _in_one_program(self, draws, wanted, method=self.method, mesh=mesh)


@compiled("mesh")
def _in_one_program(
    plan: PathPlan, draws: Draw, wanted: Any, *, method: Method, mesh: Mesh | None
) -> dict[str, Array]:
    return PathPlan.means(plan, draws, wanted, mesh)


@compiled(options=UNOPTIMIZED)
def _probed(model: TimelineModel, index: Array, *, method: None) -> TimelineModel:
    return model.probed(jnp.array([0.0, 1.0, -1.0])[index])


@compiled("layout", "curved", "blurred")
def _simulate(
    model: TimelineModel,
    seed: Array,
    in_all: Array | None,
    index: Array,
    *,
    method: Simulation,
    layout: Layout,
    curved: bool,
    blurred: bool,
) -> Stored:
    normals = to_normal(method.sampler.stream(derive(seed, 0), as_one_set(layout, in_all))(index))
    stored = model.simulate(normals, curved=curved)
    if not blurred:
        return stored
    prices = jax.eval_shape(model.prices, stored.paths)
    bits = noise(derive(seed, 1), index, (*prices.shape[:2], layout.block))
    return stored._replace(blur=to_normal(bits).astype(prices.dtype))


@compiled("smoothing")
def _evaluate(
    quantity: Quantity,
    model: TimelineModel,
    stored: Stored,
    trades: Trade,
    wanted: Array | None,
    width: Array,
    spot_moves: Array | None,
    *,
    method: Method,
    smoothing: type[Smoothed],
) -> dict[str, Array]:
    prices = model.prices_after(stored.paths)

    def sums(moves: Array | None) -> dict[str, Array]:
        of_trade = block_sums(quantity, model, stored, prices(moves), as_floats(width), smoothing)
        return each_wanted(of_trade, trades, wanted)

    if spot_moves is None:
        return sums(None)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), side_by_side.stack(sums, (spot_moves,)))
