"""Running the replications of a job, on one device or several, and summing them up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxasian._base.pytree import evolve
from jaxasian._estimators.extrapolation import HiddenBias, bias_size
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Sample
from jaxasian._markets.market import Market
from jaxasian._results.estimate import from_samples


class Biases(NamedTuple):
    """The errors that are found without drawing a path, and that have no derivative.

    Attributes:
        quadrature: The market's error of numerical integration in each quantity, or None.
        steps: What its time steps hide, or None.
    """

    quadrature: Any
    steps: HiddenBias | None

    @classmethod
    def of(cls, job: Job, market: Market) -> "Biases":
        """Find those of a job."""
        job, market = lax.stop_gradient((job, market))
        steps = HiddenBias.of(market.reading(job, rough=True)) if market.takes_steps() else None
        return cls(market.quadrature_error(job), steps)


def run(
    job: Job, market: Market, draws: Draw, valid: Array | float = 1.0, mesh: Mesh | None = None
) -> Any:
    """Estimate a job whose inputs have been checked, and multiply it by `valid`, 1 or NaN."""
    return summarize(spread(job, market, draws, mesh), Biases.of(job, market), valid)


def summarize(samples: Sample, biases: Biases, valid: Array | float) -> Any:
    """Make an `Estimate` of each quantity, with every kind of error in its `stderr`."""
    floors = jax.tree.map(lambda x: x.mean(axis=0), samples.floor)
    if biases.quadrature is not None:
        floors = jax.tree.map(jnp.add, floors, biases.quadrature)
    sound: Array | bool = True
    if biases.steps is not None:
        sizes, sound = biases.steps
        own = {name: sizes[name] for name in floors} if isinstance(floors, dict) else sizes["price"]
        floors = jax.tree.map(jnp.add, floors, own)
    if samples.bias is not None:
        floors = jax.tree.map(lambda x, bias: x + bias_size(bias), floors, samples.bias)
    return jax.tree.map(
        lambda x, floor: from_samples(valid * jnp.moveaxis(x, 0, -1), floor, sound),
        samples.value,
        floors,
    )


def spread(job: Job, market: Market, draws: Draw, mesh: Mesh | None) -> Sample:
    """Share the replications among the devices; each is the same wherever it runs."""
    if mesh is None:
        return market.replicate(job, draws)
    count, shared = len(draws.seed), PartitionSpec(mesh.axis_names)
    seeds = jnp.pad(draws.seed, ((0, -count % mesh.size), (0, 0)), mode="wrap")
    samples = jax.shard_map(
        lambda job, market, draws, seeds: market.replicate(job, evolve(draws, seed=seeds)),
        mesh=Mesh(mesh.devices, mesh.axis_names),
        in_specs=(PartitionSpec(), PartitionSpec(), PartitionSpec(), shared),
        out_specs=shared,
        check_vma=False,
    )(job, market, draws, seeds)
    return jax.tree.map(lambda x: x[:count], samples)
