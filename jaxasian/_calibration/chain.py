"""The quotes of European options, checked and laid out for a fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import mappings
from jaxasian._base.array_labels import attach
from jaxasian._base.checks import Check, Numbers, enforce, inspectable, validity
from jaxasian._base.labels import meaningful, split
from jaxasian._base.numerics import at_least, at_most, matmul
from jaxasian._base.pytree import is_traced
from jaxasian._calibration.quotes import per_quote
from jaxasian._contracts.padding import round_up
from jaxasian._smiles import black

LARGEST_VOL = 5.0
"""Volatilities that are mostly above this are percentages. A single far option may well be."""
_QUOTE_SIZES = 2048, 8
"""Quotes are padded to 2,048 times a power of 8, so that a new chain seldom compiles anything."""
_EXPIRY_SIZES = 6, 2
"""Expiries are padded to 6 times a power of 2, since each costs far more than a quote."""
_NEAR_ZERO = 1e-6
_DEFAULTS = {"weights": 1.0, "spreads": 0.0}


class Chain(NamedTuple):
    """`Q` quotes at `E` expiries. Both are padded: quotes with no weight, and the last expiry.

    Attributes:
        expiries: The expiry of each period. For one asset they are distinct and increasing.
        period: The place of each quote's expiry among them.
        k: The logarithm of each quote's strike over its forward.
        vols: The implied volatilities.
        weights: The relative weights, whose mean is 1 among those that are not 0.
        spreads: Each ask less its bid in volatility, or 0 if they are unknown.
        one_asset: Whether all expiries are on one asset, and not each on a futures contract.
    """

    expiries: Array
    period: Array
    k: Array
    vols: Array
    weights: Array
    spreads: Array
    one_asset: Array

    def roots(self) -> Array:
        """The square root of each quote's expiry."""
        return jnp.sqrt(self.expiries)[self.period]

    def distances(self) -> Array:
        """How many of its own standard deviations each quote's strike is from the forward."""
        return self.k / (self.vols * self.roots())

    def less_offsets(self, shares: Array) -> "Chain":
        """The same quotes on the prices less these `shares` of their forwards."""
        vols = black.deviation_less_offset(self.k, self.vols * self.roots(), shares) / self.roots()
        k, vols = black.less_offset(self.k, shares), at_most(vols, 2 * LARGEST_VOL)
        return self._replace(k=k, vols=vols, spreads=self.spreads * vols / self.vols)

    def by_expiry(self, values: Array) -> Array:
        """Add up the values of each expiry's quotes."""
        return jax.ops.segment_sum(values, self.period, len(self.expiries))

    def typical_vols(self, kept: Array) -> Array:
        """Each expiry's volatility near the money, or a neighbour's if it has no `kept` quote."""
        gaps = abs(self.period - np.arange(len(self.expiries))[:, None])
        # The weight falls as a power of the distance, so the nearest quotes count however far.
        scores = jnp.where(kept, -2 * jnp.log1p(self.distances() ** 2), -1e6) - 100 * gaps
        return jnp.exp(matmul(jax.nn.softmax(scores), jnp.log(self.vols)))


def read_vectors(given: dict[str, Numbers]) -> dict[str, Array]:
    """Read the arguments of a fit as vectors in one order. The first says how many there are."""
    given = given | {x: y for x, y in _DEFAULTS.items() if given.get(x) is None}
    labelled = ((name, meaningful(split(name, x).labels(0))) for name, x in given.items())
    source, names = next((pair for pair in labelled if pair[1]), ("", None))
    names = names or split("strikes", given["strikes"]).labels(0)
    count = np.size(split(*next(iter(given.items()))).values)
    vectors = {}
    for name, numbers in given.items():
        shared = name in ("forwards", "dividends", *_DEFAULTS)
        with jax.ensure_compile_time_eval():
            vector = per_quote(count, source or "strikes", names, name, numbers, broadcast=shared)
        vectors[name] = attach(vector, (names,))
    return vectors


def read_chain(given: dict[str, Numbers]) -> tuple[Chain, dict[str, Array]]:
    """Check the quotes of one asset, and return them as a chain and as vectors in one order."""
    if is_traced(given["expiries"]):
        raise ValueError(
            "expiries is traced, but it decides how many parameters there are: close over it "
            "instead of passing it through jit, vmap or grad"
        )
    vectors = read_vectors(given)
    enforce(checks := quote_checks(vectors))
    expiries, period = np.unique(np.asarray(vectors["expiries"]), return_inverse=True)
    return lay_out(expiries, period, vectors, validity(checks), one_asset=True), vectors


def lay_out(
    expiries: Any, period: np.ndarray, vectors: dict[str, Array], valid: Array, *, one_asset: bool
) -> Chain:
    """Make a chain of vectors whose checks have the validity `valid`."""
    size = round_up(len(period), *_QUOTE_SIZES)
    rows = {name: padded(x, size) for name, x in vectors.items()}
    real, expiries = np.arange(size) < len(period), padded_expiries(expiries)
    return _arrange(expiries, padded(period, size), rows, real, valid, one_asset)


def padded_expiries(vector: Any) -> Any:
    """Pad a vector that has an entry for each expiry."""
    return padded(vector, round_up(len(vector), *_EXPIRY_SIZES))


def quote_checks(vectors: dict[str, Array]) -> list[Check]:
    """List the conditions on the arguments of a fit."""
    checks = []
    for name, vector in vectors.items():
        xp, value = inspectable(vector)
        if name in ("implied_vols", "dividends", *_DEFAULTS):
            checks.append(Check(value >= 0, name, value, "give 0 or more"))
        else:
            checks.append(Check(value > 0, name, value, "give a positive number"))
        if name == "weights":
            most = value.max()
            checks.append(Check(most > 0, "the largest weight", most, "give a positive one"))
        if name == "implied_vols":
            high = value >= LARGEST_VOL
            checks.append(Check(~high | (xp.mean(high) < 0.5), name, value, "give 0.2 for 20%"))
    return checks


def padded(vector: Any, size: int) -> Any:
    """Repeat the last entry, in NumPy if possible, where a new length compiles nothing."""
    return (vector if is_traced(vector) else np.asarray(vector))[
        np.minimum(np.arange(size), len(vector) - 1)
    ]


@jax.jit
def _arrange(
    expiries: Array,
    period: Array,
    vectors: dict[str, Array],
    real: Array,
    valid: Array,
    one_asset: Array,
) -> Chain:
    mappings.make_room()  # Each new size compiles the whole fit again.
    weights = real * vectors["weights"]
    weights *= (weights > 0).sum() / weights.sum()
    k = jnp.log(vectors["strikes"] / vectors["forwards"])
    vols = valid * at_least(vectors["implied_vols"], _NEAR_ZERO)
    return Chain(expiries, period, k, vols, weights, vectors["spreads"], one_asset)
