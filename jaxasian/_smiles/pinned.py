"""A smile of the price itself, tied to the forwards of one day."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxasian._base.checks import Check
from jaxasian._base.pytree import record
from jaxasian._smiles.smile import Smile, Steps


@record
class Pinned(Smile):
    """The `smile` as it is on the `forwards` at some `times`. It then moves with the forward."""

    smile: Smile
    times: Array
    forwards: Array

    def variance(self, steps: Steps, k: Array) -> Array:
        logs = jnp.interp(steps.edges, self.times, jnp.log(self.forwards))
        return self.smile.variance(steps._replace(forwards=jnp.exp(logs)), k)

    def displacement(self) -> Array | float:
        return self.smile.displacement()

    def knots(self) -> Array:
        return self.smile.knots()

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        return self.smile.checks(horizon)
