"""What a method is, and the loop over blocks of paths that all methods share."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.autodiff import keep_whole, moving, some_leaves, with_leaves
from jaxasian._base.checks import require_count
from jaxasian._base.numerics import matmul, on_cpu
from jaxasian._problems.problem import Problem
from jaxasian._samplers.sampler import Layout


class Draw(NamedTuple):
    """One replication's rounds `start` to `stop` of `points` points, out of at most `rounds`."""

    seed: Array
    start: Array | int = 0
    stop: Array | int = 1
    rounds: int = 1

    def layout(self, dimensions: int, points: int, block: int) -> Layout:
        """The layout of these points."""
        return Layout(dimensions, points, block, points * self.rounds)

    def average(self, block_sum: Callable[[Any], Any], layout: Layout) -> Any:
        """The mean over the points, given the sum over each block.

        Reverse mode recomputes a block rather than storing it, so memory does not grow.
        """
        blocks = layout.points // layout.block
        first, last = self.start * blocks, self.stop * blocks
        if isinstance(last, int) and last - first == 1:
            total = block_sum(first)
        else:
            step = jax.checkpoint(block_sum, prevent_cse=False)
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, jnp.asarray(first)))
            total = lax.fori_loop(
                first, last, lambda i, sums: jax.tree.map(jnp.add, sums, step(i)), zeros
            )
        return jax.tree.map(lambda x: x / layout.block / (last - first), total)


class Sample(NamedTuple):
    """One replication's value, and the error that the scatter of replications cannot show."""

    value: Any
    floor: Any


class Method(abc.ABC):
    """An unbiased estimator of the price, repeated `replications` times on `points` points."""

    points: int
    replications: int
    # A pricer is hundreds of small kernels, which the older emitters compile a third faster.
    _cpu_options: ClassVar[tuple[tuple[str, Any], ...]] = (("xla_cpu_use_fusion_emitters", False),)

    @abc.abstractmethod
    def prepare(self, problem: Problem) -> Any:
        """The plan: a pytree with all that replications share."""

    @abc.abstractmethod
    def sample(self, plan: Any, draw: Draw) -> Sample:
        """One replication of the price."""

    def replicate(self, problem: Problem, draws: Draw) -> Sample:
        """The price once for each of `draws.seed`, along the first axis."""

        def sample(plan: Any, draw: Draw) -> Sample:
            return self.sample(plan, draw._replace(**fixed))

        fixed: dict[str, Any] = {
            name: x for name, x in draws._asdict().items() if isinstance(x, int)
        }
        traced = jax.tree.map(lambda x: None if isinstance(x, int) else x, draws)
        return _replicate(sample, self.prepare(problem), traced)

    def _resized(self, **sizes: int) -> Self:
        """The same method with other `points` or `replications`."""
        return type(self)(**vars(self) | sizes)

    def __post_init__(self) -> None:
        require_count("replications", self.replications, 2, ", since their scatter is the error")
        require_count("points", self.points, 1)
        vars(self).update(points=int(self.points), replications=int(self.replications))


def each(replication: Callable[[Draw], Any], draws: Draw) -> Any:
    """Run the replications: in turn on the CPU, where that stays in cache, and else together."""

    def one(seed: Array) -> Any:
        return replication(draws._replace(seed=seed))

    return lax.map(one, draws.seed) if on_cpu() else jax.vmap(one)(draws.seed)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _replicate(sample: Callable[[Any, Draw], Sample], plan: Any, draws: Draw) -> Sample:
    return each(partial(sample, plan), draws)


@partial(_replicate.defjvp, symbolic_zeros=True)
def _replicate_jvp(sample: Callable[[Any, Draw], Sample], primals: Any, tangents: Any) -> Any:
    """Take each replication's gradient as it runs, so that none is stored or run twice."""
    changes = moving(tangents[0])

    def run(plan: Any, draws: Draw) -> tuple[dict[int, Array], Sample]:
        def value(moved: dict[int, Array], draw: Draw) -> tuple[Array, Sample]:
            result = sample(with_leaves(plan, moved), draw)
            return result.value, result

        return each(partial(jax.grad(value, has_aux=True), some_leaves(plan, changes)), draws)

    gradients, samples = keep_whole(run, *primals)
    zeros = jnp.zeros_like(samples.value)
    terms = (matmul(gradients[i].reshape(len(zeros), -1), x.ravel()) for i, x in changes.items())
    return samples, Sample(sum(terms, zeros), zeros)


def block_size(points: int, cost: int, budget: int) -> int:
    """The largest divisor of `points` whose paths, at `cost` numbers each, fit the `budget`."""
    most = max(1, budget * (1 if on_cpu() else 32) // cost)
    return next(size for size in range(min(points, most), 0, -1) if points % size == 0)
