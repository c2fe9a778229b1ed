"""Markets of a user's own, as release 0.2 had them written."""

import jax
import jax.numpy as jnp

from jaxasian.extend import Lognormal, Market, Paths, Problem, record


@record
class NormalPaths(Paths):
    spot: jax.Array
    spots = 1

    def prices(self, returns, moves=None):  # `moves` are changes of the log spot.
        return self.spot * jnp.exp(0.0 if moves is None else moves) + returns


@record
class Normal(Problem):
    spot: jax.Array

    def paths(self, blocks):
        return NormalPaths.of(self, blocks, spot=self.spot)

    def approximation(self):  # This only sizes errors and steps.
        forwards = jnp.full((len(self.times), 1), self.spot)
        return Lognormal.of(self, increments=self.increments / self.spot**2, base_forwards=forwards)


@record
class Bachelier(Market):
    spot: float
    vol: float

    @property
    def spots(self):
        return jnp.atleast_1d(self.spot)

    def problem(self, terms, view):
        shift, (today, times) = view.shift.filled(), view.span(terms.times)
        steps = (self.vol + shift.vol) ** 2 * jnp.diff(times, prepend=today)[:, None, None]
        return Normal.of(terms, increments=steps, discount=1.0, spot=self.spots + shift.spot)


@record
class EvenMixture(Market):
    """A market that is no single problem, and so overrides `replicate`."""

    calm: Market
    wild: Market

    @property
    def spots(self):
        return self.calm.spots

    def problem(self, terms, view):
        raise NotImplementedError

    def default_method(self, weighted):
        return self.calm.default_method(weighted).resized(replications=4)

    def replicate(self, job, draws):
        samples = (market.replicate(job, draws) for market in (self.calm, self.wild))
        return jax.tree.map(lambda x, y: (x + y) / 2, *samples)
