"""Applying a function to the smile of each asset."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.side_by_side import vectorized
from jaxasian._smiles.smile import Smile


def map_smiles(function: Callable[..., Any], smiles: Any, chosen: Array | None, *rows: Any) -> Any:
    """Stack `function(smile, *row)` for each `chosen` asset. Smiles of one form share code."""
    if isinstance(smiles, Smile):
        return vectorized(partial(function, smiles))(*rows)
    forms = defaultdict(list)
    for asset, smile in enumerate(smiles):
        forms[jax.tree.structure(smile), *map(np.shape, jax.tree.leaves(smile))].append(asset)
    groups = list(map(np.array, forms.values()))
    parts = []
    for members in groups:
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *(smiles[i] for i in members))
        if chosen is None:
            parts.append(vectorized(function)(stacked, *_take(rows, members)))
        else:  # Each group runs for every chosen asset, and only its own results are kept.
            places = (chosen[:, None] == members).argmax(axis=1)
            parts.append(vectorized(function)(_take(stacked, places), *rows))
    order: Any
    if chosen is None:
        order = np.argsort(np.concatenate(groups))
    else:
        group = jnp.stack([jnp.isin(chosen, members) for members in groups]).argmax(axis=0)
        order = group * len(chosen) + np.arange(len(chosen))
    return _take(jax.tree.map(lambda *x: jnp.concatenate(x), *parts), order)


def _take(tree: Any, indices: Any) -> Any:
    return jax.tree.map(lambda x: x[indices], tree)
