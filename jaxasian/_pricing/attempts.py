"""Running one stage on one contract, inside a compiled program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Sample
from jaxasian._estimators.quantities import Price
from jaxasian._estimators.sketch import quadrature, sampling
from jaxasian._estimators.sketch.sketch import Sketch
from jaxasian._markets.market import Market
from jaxasian._pricing import replications
from jaxasian._pricing.stages import Stage
from jaxasian._pricing.tolerance import Attempt, Tolerance, refine
from jaxasian._problems.lognormal import lognormal_like
from jaxasian._problems.view import Shift


class Sketched(NamedTuple):
    """A job's sketch, and the market's own biases in its quantity."""

    sketch: Sketch
    biases: replications.Biases

    @classmethod
    def of(cls, job: Job, market: Market, digital: Array) -> "Sketched":
        """Sketch a job for the price or the deltas. A `digital` may have its call's terms."""
        build, moves = market.reading(job), None

        def forwards(shift: Array) -> Array:
            return lognormal_like(build(Shift(spot=shift))).forwards

        if not isinstance(job.quantity, Price):
            still = 0 * build.spots
            if market.splits_by_asset():
                moves = jax.jvp(forwards, (still,), (still + 1,))[1]
            else:
                moves = jnp.moveaxis(jax.jacfwd(forwards)(still), -1, 0)
        sketch = Sketch.of(lognormal_like(build(Shift())), digital, moves)
        return cls(sketch, replications.Biases.of(job, market))

    def widened(self, multiple: int) -> "Sketched":
        """Add spots that move nothing, up to a multiple of this many."""

        def pad(x: Array) -> Array:
            return jnp.pad(x, [(0, -len(x) % multiple)] + [(0, 0)] * (x.ndim - 1)) if x.ndim else x

        slopes, biases = jax.tree.map(pad, (self.sketch.slopes, self.biases))
        return Sketched(self.sketch._replace(slopes=slopes), biases)

    def attempt(self, draws: Draw, stage: Stage, aim: Tolerance, valid: Array | float) -> Attempt:
        """Price the sketch in the way that the stage names."""
        columns = (quadrature if stage.shortcut == "quadrature" else sampling).sampler(self.sketch)

        def name(table: Array) -> Any:
            price = table[:, 0]
            return price if self.sketch.slopes is None else {"price": price, "delta": table[:, 1:]}

        def sample(draws: Draw) -> Sample:
            return Sample(*map(name, columns(draws)[:2]))

        return refine(sample, draws, stage, aim, self.biases, valid)


def attempt(
    job: Job,
    market: Market,
    draws: Draw,
    stage: Stage,
    aim: Tolerance | None,
    valid: Array | float = 1.0,
    mesh: Mesh | None = None,
) -> Attempt:
    """Estimate a job whose inputs have been checked, to any tolerance `aim`."""
    if aim is None:
        return replications.run(job, market, draws, valid, mesh), jnp.zeros(())
    if stage.shortcut:
        sketched = Sketched.of(job, market, jnp.asarray(job.terms.digital))
        return sketched.attempt(draws, stage, aim, valid)
    biases = replications.Biases.of(job, market)
    return refine(
        lambda x: replications.spread(job, market, x, mesh), draws, stage, aim, biases, valid
    )
