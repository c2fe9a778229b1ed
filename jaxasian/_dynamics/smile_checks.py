"""Searching smiles for a negative local variance within reach of the paths."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.assets import without_names
from jaxasian._base.checks import Check
from jaxasian._base.modes import expecting_non_finite
from jaxasian._base.numerics import constant
from jaxasian._base.pytree import is_traced
from jaxasian._dynamics import cubic
from jaxasian._forwards.carry import Carry
from jaxasian._problems.view import View
from jaxasian._smiles.mapping import map_smiles
from jaxasian._smiles.smile import Smile, Steps
from jaxasian._smiles.valid_range import ValidRange

_SEARCHED = np.append(0.0, np.append(np.geomspace(1e-9, 1 / 64, 25)[:-1], np.arange(1, 65) / 64))
"""The edges of the steps that are searched for a negative variance, as shares of the horizon."""


def variance_checks(smiles: Any, forwards: Carry, horizon: Array, names: Any) -> Iterator[Check]:
    """Yield the conditions that the local variances are valid, which say where they fail."""
    with expecting_non_finite():
        found = _search(*lax.stop_gradient(without_names((smiles, forwards, horizon))))
    if is_traced(found):
        yield Check(~found[0], "the local variance", found[1], "")
        return
    for asset, (fault, rate, time, price) in enumerate(zip(*jax.device_get(found), strict=True)):
        which = f" of asset {names[asset] if names else asset}" if len(found[0]) > 1 else ""
        remedy = (
            "it is 0 at the forward, so it must be 0 everywhere"
            if rate > 0
            else "the smile's parameters imply an arbitrage or an invalid volatility there, "
            "within reach of the paths; give a milder smile"
        )
        where = f"the local variance{which} at time {time:.3g} and price {price:.7g}"
        yield Check(~fault, where, rate, remedy)


@jax.jit
def _search(smiles: Any, forwards: Carry, horizon: Array) -> tuple[Array, Array, Array, Array]:
    """Look for each asset's first invalid local variance up to the horizon.

    The results say for each asset whether there is one, and give its value, time and price.
    """
    edges = horizon * constant(_SEARCHED)

    def first_fault(smile: Smile, forwards: Array) -> tuple[Array, Array, Array, Array]:
        steps, nodes = Steps(edges, forwards), cubic.standard_nodes(cubic.cell_count(1))
        at_forward = smile.variance(steps, jnp.zeros((len(edges) - 1, 1)))[:, 0]
        valid_range = ValidRange.of(smile, steps, at_forward, nodes)
        step = valid_range.faults.any(axis=1).argmax()
        node = jnp.where(valid_range.faults[step], abs(nodes), jnp.inf).argmin()
        rate = valid_range.variances[step, node] / (edges[step + 1] - edges[step])
        shift = smile.displacement()
        price = forwards[step + 1] * (shift + (1 - shift) * jnp.exp(valid_range.logs[step, node]))
        return valid_range.faults.any(), rate, edges[step + 1], price

    return map_smiles(first_fault, smiles, None, forwards.at(edges, View()).T)
