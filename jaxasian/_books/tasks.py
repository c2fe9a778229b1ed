"""Pricing one batch of a book, wherever it is sent."""

from typing import Any, NamedTuple

import jax

from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._pricing.batches import Batch, Setting, price_batch
from jaxasian._results.estimate import Estimate

Outcome = dict[str, Estimate] | Estimate | str
"""The estimates of a batch, with a row for each payment, or why all of them failed."""


class Task(NamedTuple):
    """What all batches share. It is held in NumPy, so a worker's JAX settings cannot change it."""

    setting: Setting
    float64: Any


@standard_modes()
@expecting_non_finite()
def outcome_of(task: Task, batch: Batch) -> Outcome:
    """Price a batch, or say why that failed."""
    try:
        with jax.enable_x64(task.float64):
            return price_batch(task.setting, batch)
    except (ValueError, TypeError, jax.errors.JaxRuntimeError) as error:
        return str(error).partition("\n")[0]
