"""What a method is, and the loop over blocks of paths that all methods share."""

import abc
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxasian._base import host, side_by_side
from jaxasian._base.autodiff import keep_whole, moving, some_leaves, with_leaves
from jaxasian._base.checks import require_count
from jaxasian._base.compilation import QUICK_COMPILER
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import matmul
from jaxasian._base.pytree import evolve, record, static
from jaxasian._problems.problem import Problem
from jaxasian._samplers.sampler import MAX_POINTS, Layout

KEPT = "kept"
"""The `checkpoint_name` of the few numbers on a path that are too dear to compute twice."""
_POLICY = jax.checkpoint_policies.save_only_these_names(KEPT)


@record
class Draw:
    """Which points to draw: rounds `start` up to `stop`, each of the method's `points` points.

    Attributes:
        seed: The seed of one replication, or one row for each of several.
        span: The rounds `(start, stop)` while a tolerance is being refined, and otherwise None
            for the first round alone.
        rounds: The most rounds that will ever be drawn.
        single: Whether only the round `start` is drawn, so that reverse mode knows the length.
        for_gamma: Whether a method may append a second floor, on a last axis, which is that of the
            price's second derivative in the strike.
        regular: Whether to leave out what derivatives need where a covariance is singular. If one
            is singular after all, the floor is infinite.
        value_only: Whether nothing of a sample but its value will be differentiated.
        differentiated: Whether anything may be, which leaves an accelerator less room for paths.
        in_all: The points of all rounds, if they are drawn at once and can be balanced as one set.
    """

    seed: Array
    span: tuple[Array, Array] | None = None
    rounds: int = static(default=1)
    single: bool = static(default=False)
    for_gamma: bool = static(default=False)
    regular: bool = static(default=False)
    value_only: bool = static(default=False)
    differentiated: bool = static(default=True)
    in_all: Array | None = None

    @property
    def start(self) -> Array | int:
        """The first round to draw."""
        return 0 if self.span is None else self.span[0]

    @property
    def stop(self) -> Array | int:
        """The number of rounds that will have been drawn after these."""
        return 1 if self.span is None else self.span[1]

    def layout(self, dimensions: int, points: int, block: int) -> Layout:
        """The layout of these points."""
        return Layout(dimensions, points, block, points * self.rounds)

    def average(self, block_sum: Callable[[Any], Any], layout: Layout) -> Any:
        """The mean over the points, given the sum over each block.

        Reverse mode recomputes a block rather than storing it, so memory hardly grows.
        """
        blocks = layout.points // layout.block

        def one_round(draw: Draw) -> Any:
            def block(index: Any) -> Any:
                return block_sum(draw.start * blocks + index)

            if blocks == 1 and not host.is_running():
                total = block(0)
            else:
                if not host.is_running():
                    block = jax.checkpoint(block, prevent_cse=False, policy=_POLICY)
                total = side_by_side.total(block, blocks, differentiated=self.differentiated)
            return jax.tree.map(lambda x: x / layout.points, total)

        return self.round_by_round(one_round)

    def round_by_round(self, function: Callable[["Draw"], Any]) -> Any:
        """Average `function` over single rounds, if their number is not known yet."""
        if self.span is None or self.single:
            return function(self)

        def one_round(index: Array) -> Any:
            return function(evolve(self, span=(self.start + index, self.stop), single=True))

        # The root of the limit bounds both an accelerator's wasted rounds and its turns.
        count, usual = self.stop - self.start, math.isqrt(self.rounds)
        total = side_by_side.total(one_round, count, usual, differentiated=self.differentiated)
        return jax.tree.map(lambda x: x / count, total)


class Sample(NamedTuple):
    """One replication's `value`, and the `floor` under its error.

    The floor is the part of the error that all replications share, such as rounding, so that their
    scatter cannot show it. The `bias` of any time steps is sampled with its sign, because it is the
    mean over the replications that counts as an error. Its last axis runs over the strikes at which
    it was sampled. `unsound` is positive if the steps cannot follow the dynamics at all.
    The `transient` part of a price's floor, such as a kernel's bias, falls as points are added.
    Where derivatives count the paths beyond a strike, `miscount` holds what one more would add to
    a delta and to a gamma, in units of their `natural_scales`.
    """

    value: Any
    floor: Any
    bias: Any = None
    unsound: Any = None
    transient: Any = None
    miscount: Any = None

    def by_rule(self) -> Array:
        """Add a first axis to one replication's value, with that of any lower extrapolation."""
        lower = [] if self.bias is None else [self.value - self.bias[0]]
        return jnp.stack([self.value, *lower])


Estimator = Callable[[Draw], Sample]
"""A function that makes one replication for each seed of some draws, along the first axis."""


class Method(abc.ABC):
    """An unbiased estimator of the price, repeated `replications` times on `points` points."""

    points: int
    replications: int
    refinement: float = 1
    cpu_options: ClassVar[tuple[tuple[str, Any], ...]] = QUICK_COMPILER

    @abc.abstractmethod
    def prepare(self, problem: Problem) -> Any:
        """Do the work that all replications share, and return it as a pytree called the plan."""

    @abc.abstractmethod
    def sample(self, plan: Any, draw: Draw) -> Sample:
        """One replication of the price."""

    def estimator(self, quantity: Any, family: Any) -> Estimator:
        """Make the function that samples a `Quantity` on a `Family` of problems."""
        return quantity.estimator(self, family)

    def resized(self, **sizes: float) -> Self:
        """Copy the method with other `points`, `replications` or `refinement`."""
        return type(self)(**vars(self) | sizes)

    def __post_init__(self) -> None:
        require_count("replications", self.replications, 2, ", since their scatter is the error")
        require_count("points", self.points, 1)
        if self.points > MAX_POINTS:
            raise ValueError(f"points is {self.points}: give at most 2^30, and more replications")
        vars(self).update(points=int(self.points), replications=int(self.replications))


def each(replication: Callable[[Draw], Any], draws: Draw) -> Any:
    """Run a replication for each seed, and stack the results."""

    def one(seed: Array) -> Any:
        return replication(evolve(draws, seed=seed))

    return side_by_side.stack(one, (draws.seed,), differentiated=draws.differentiated)


def on_devices(mesh: Mesh | None, replicate: Callable[..., Any], inputs: Any, draws: Draw) -> Any:
    """Call `replicate(*inputs, draws)`, with the replications shared among any mesh's devices."""
    if mesh is None:
        return replicate(*inputs, draws)
    count, shared = len(draws.seed), PartitionSpec(mesh.axis_names)
    seeds = jnp.pad(draws.seed, ((0, -count % mesh.size), (0, 0)), mode="wrap")
    samples = jax.shard_map(
        lambda inputs, draws, seeds: replicate(*inputs, evolve(draws, seed=seeds)),
        mesh=Mesh(mesh.devices, mesh.axis_names),
        in_specs=(PartitionSpec(), PartitionSpec(), shared),
        out_specs=shared,
        check_vma=False,
    )(inputs, draws, seeds)
    return jax.tree.map(lambda x: x[:count], samples)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def prices(method: Method, plan: Any, draws: Draw) -> Sample:
    """The price once for each of `draws.seed`, along the first axis."""
    return each(partial(method.sample, plan), evolve(draws, differentiated=False))


@partial(prices.defjvp, symbolic_zeros=True)
@standard_modes()
def _prices_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Sample, Sample]:
    changes = moving(tangents[0])
    plan, draws = primals[0], evolve(primals[1], value_only=True)
    # The places are kept with a trace, so they must not hold on to the tangents.
    slopes, samples = gradients(method, plan, draws, [*changes], lambda sample: sample.value)
    zeros = jax.tree.map(jnp.zeros_like, samples)
    terms = (matmul(slopes[i].reshape(len(slopes[i]), -1), x.ravel()) for i, x in changes.items())
    return samples, zeros._replace(value=sum(terms, zeros.value))


def gradients(
    method: Method, plan: Any, draws: Draw, places: Iterable[int], part: Callable[[Sample], Array]
) -> tuple[dict[int, Array], Sample]:
    """Differentiate a `part` of each replication in the leaves of the plan at these places.

    Each gradient is taken as its replication runs, so that none is stored or run twice.
    """

    def run(plan: Any, draws: Draw) -> tuple[dict[int, Array], Sample]:
        def gradient(draw: Draw) -> tuple[dict[int, Array], Sample]:
            def value(moved: dict[int, Array]) -> tuple[Array, Sample]:
                sample = method.sample(with_leaves(plan, moved), draw)
                return part(sample), sample

            result, pull, sample = jax.vjp(value, some_leaves(plan, places), has_aux=True)
            units = jnp.eye(result.size, dtype=result.dtype) + 0 * lax.stop_gradient(result)
            if result.size > 1:
                return jax.vmap(pull)(units)[0], sample
            slopes = pull(units.reshape(result.shape))[0]
            return jax.tree.map(lambda x: x.reshape(result.shape + x.shape), slopes), sample

        return each(lambda draw: draw.round_by_round(gradient), draws)

    slopes, samples = keep_whole(run, plan, draws)
    return {i: _in_full(x, samples.value) for i, x in slopes.items()}, samples


def _in_full(gradients: Array, values: Array) -> Array:
    """Keep XLA from seeing that a replication's gradient is all zeros.

    The CPU compiler of JAX 0.10 can read uninitialized memory in a product with a broadcast.
    """
    rows = gradients.reshape(len(values), -1)
    rows += 0 * lax.stop_gradient(values)[:, None] * jnp.arange(rows.shape[1])
    return rows.reshape(gradients.shape)


def block_size(points: int, cost: int, budget: int) -> int:
    """Find the largest divisor of `points` whose paths, at `cost` numbers each, fit `budget`."""
    most = max(1, budget // cost)
    return next(size for size in range(min(points, most), 0, -1) if points % size == 0)
