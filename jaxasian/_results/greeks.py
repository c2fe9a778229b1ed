"""Every Greek, each with its own error."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxasian._base import extras
from jaxasian._base.pytree import record
from jaxasian._base.tables import Report, Table, in_use
from jaxasian._problems.view import Shift
from jaxasian._results.estimate import Estimate

NAMES = "price", "delta", "gamma", "vega", "correlation", "rho", "dividend", "theta"
_BY_ASSET = "delta", "gamma", "vega", "dividend"
_Labels = tuple[str, ...]
_AXES = {
    "delta": ("spot",),
    "gamma": ("spot", "spot"),
    "vega": ("vol",),
    "correlation": ("correlation", "correlation"),
    "dividend": ("dividend",),
}


def greek_axes(name: str, by_input: Shift) -> list[Any]:
    """Pick the field of `by_input` that each axis of the Greek with this name runs over."""
    return [getattr(by_input, field) for field in _AXES.get(name, ())]


def distinct_entries(name: str, estimate: Estimate) -> dict[tuple[int, ...], Any]:
    """Label the places of a Greek's entries. A pair is listed once, and a correlation needs two."""
    if not (rank := len(_AXES.get(name, ()))):
        return {(): name}
    axis = np.ndim(estimate.value) - 1
    labels = list(estimate.labels(axis) or range(np.shape(estimate.value)[axis]))
    if rank == 1:
        return {(i,): label for i, label in enumerate(labels)}
    rows, columns = np.triu_indices(len(labels), int(name == "correlation" and len(labels) > 1))
    return {
        (int(i), int(k)): f"{labels[i]}, {labels[k]}" for i, k in zip(rows, columns, strict=True)
    }


@record
class Greeks(Report):
    """The price and its derivatives, as `greeks` returns them. Each field is an `Estimate`.

    A derivative is per 1.0 of its input, so a vega is the gain for 100 points of volatility, and
    theta is per year. Curves shift in parallel.

    Attributes:
        price: The price.
        delta: The derivative in each spot, of shape `(M,)`.
        gamma: The second derivative in each two spots, of shape `(M, M)`.
        vega: The derivative in each asset's volatility, of shape `(M,)`.
        correlation: The derivative in each pair's correlation, with both entries of the matrix
            moving together, of shape `(M, M)`.
        rho: The derivative in the rate.
        dividend: The derivative in each dividend yield, of shape `(M,)`.
        theta: The derivative in the valuation time, with spots unchanged. docs/greeks.md says what
            else it and vega hold fixed on each market.

    Examples:
        >>> import jax, jaxasian as ja
        >>> call = ja.AsianBasket([1.0], strike=100, average="geometric")
        >>> result = ja.greeks(call, ja.BlackScholes(100, 0.2), key=jax.random.key(0))
        >>> print(f"{result.theta.value / 365:.4f}")  # The loss in one day.
        -0.0109
    """

    price: Estimate
    delta: Estimate
    gamma: Estimate
    vega: Estimate
    correlation: Estimate
    rho: Estimate
    dividend: Estimate
    theta: Estimate

    def to_frame(self) -> Any:
        """Make a pandas frame of values and errors, with a row like `vega_Brent` for each Greek.

        Examples:
            >>> import jax, jaxasian as ja
            >>> call = ja.AsianBasket([1.0], strike=100, average="geometric")
            >>> market = ja.BlackScholes({"Brent": 100}, 0.2)
            >>> greeks = ja.greeks(call, market, key=jax.random.key(0))
            >>> list(greeks.to_frame().index[:4])
            ['price', 'delta_Brent', 'gamma_Brent', 'vega_Brent']
        """
        if np.ndim(self.price.value):
            raise ValueError("these are the Greeks of several trades: use the book's to_frame")
        frame = extras.require("pandas", "pandas").DataFrame
        rows = {name: tuple(map(float, pair)) for name, pair in named_entries(vars(self)).items()}
        return frame.from_dict(rows, "index", columns=["value", "stderr"])

    def parts(self) -> list[str | Table]:
        if np.ndim(self.price.value):  # A batch, from vmap or a book.
            return [part for name, x in vars(self).items() for part in (name, *x.parts())]
        totals = [[name, getattr(self, name).cells().item()] for name in ("price", "rho", "theta")]
        singles, shown = self._by_asset()
        return [Table(["", "estimate"], totals), *singles, *self._by_pair(shown)]

    def _by_asset(self) -> tuple[list[Table], dict[_Labels, np.ndarray]]:
        """Make the tables of the assets in use, and mark those assets for each list of labels."""
        # Greeks share a table if they have the same rows, as all do but those of futures.
        groups: dict[_Labels, dict[str, Estimate]] = defaultdict(dict)
        for name in _BY_ASSET:
            own = estimate = getattr(self, name)
            if name == "gamma":
                diagonals: Any = np.diag(own.value), np.diag(own.stderr)
                own = Estimate(*diagonals)
            groups[tuple(estimate.axis_names(0))][name] = own
        shown, tables = {labels: in_use(*group.values()) for labels, group in groups.items()}, []
        for labels, group in groups.items():
            if "delta" in group or any(np.asarray(x.value).any() for x in group.values()):
                rows = zip(labels, *(x.cells() for x in group.values()), strict=True)
                tables.append(Table(["asset", *group], [*itertools.compress(rows, shown[labels])]))
        return tables, shown

    def _by_pair(self, shown: dict[_Labels, np.ndarray]) -> list[Table]:
        groups: dict[_Labels, dict[str, Any]] = defaultdict(dict)
        for estimate, title in (self.gamma, "cross gamma"), (self.correlation, "correlation"):
            labels, cells = tuple(estimate.axis_names(0)), estimate.cells()
            used = np.flatnonzero(shown.get(labels, np.ones(len(labels))))
            if pairs := list(itertools.combinations(used, 2)):
                names = tuple(f"{labels[i]}, {labels[k]}" for i, k in pairs)
                groups[names][title] = [cells[pair] for pair in pairs]
        return [
            Table(["pair", *group], list(zip(names, *group.values(), strict=True)))
            for names, group in groups.items()
        ]


def named_entries(estimates: Mapping[str, Estimate]) -> dict[str, tuple[Any, Any]]:
    """Split Greeks into their entries' values and errors, by names like `gamma_Brent_WTI`.

    Any leading axis of trades is kept. A pair is listed once, and only if some trade depends on it.
    """
    entries = {}
    for name, estimate in estimates.items():
        value, stderr = np.asarray(estimate.value), np.asarray(estimate.stderr)
        rank = len(_AXES.get(name, ()))
        if not rank:
            entries[name] = value, stderr
            continue
        labels = estimate.axis_names(value.ndim - 1)
        for i, label in enumerate(labels if name != "correlation" else ()):
            place: Any = (..., *[i] * rank)
            entries[f"{name}_{label}"] = value[place], stderr[place]
        for i, k in itertools.combinations(range(len(labels) if rank == 2 else 0), 2):
            if np.nan_to_num(value[..., i, k]).any():
                entries[f"{name}_{labels[i]}_{labels[k]}"] = value[..., i, k], stderr[..., i, k]
    return entries
