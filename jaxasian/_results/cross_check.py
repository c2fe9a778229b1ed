"""A Greek by several estimators, side by side."""

import dataclasses
from itertools import compress
from typing import Any

import numpy as np

from jaxasian._base import extras
from jaxasian._base.modes import standard_modes
from jaxasian._base.tables import Report, Table, in_use
from jaxasian._results.estimate import Estimate
from jaxasian._results.greeks import distinct_entries
from jaxasian._results.plots import axes_or_new

_WIDE = 10
"""If some error is this many times the usual one, a plot's scale turns logarithmic away from 0."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CrossCheck(Report):
    """A Greek by several estimators and how far apart they are, as `cross_check` returns them.

    Attributes:
        estimates: The Greek, by the name of the estimator. The first is what `greeks` reports.
        seconds: The time that each estimator takes once it is compiled.
        z: For each pair of names, each entry's difference divided by its own standard error.
        threshold: The size of `z` that correct estimators exceed in at most one check of a
            thousand, over all pairs and entries together.
        left_out: The reason for each estimator that does not apply to the contract, by name.
        greek: The name of the Greek.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
        >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
        >>> check = ja.cross_check(option, market, key=key)
        >>> list(check.estimates)[:3]
        ['conditional', 'pathwise', 'Malliavin localized']
    """

    estimates: dict[str, Estimate]
    seconds: dict[str, float]
    z: dict[tuple[str, str], np.ndarray]
    threshold: float
    left_out: dict[str, str] | None = None
    greek: str = "delta"

    @property
    def agrees(self) -> bool:
        """Whether every difference is within the threshold."""
        return all(bool((abs(z) <= self.threshold).all()) for z in self.z.values())

    @property
    def resolution(self) -> float:
        """The share of the Greek's largest entry from which a bias in it is likely to be caught."""
        first, *others = map(self._flat, self.estimates.values())
        largest = abs(first.value).argmax()
        error = min((np.hypot(first.stderr, x.stderr)[largest] for x in others), default=np.inf)
        size = abs(first.value[largest])
        return float(self.threshold * error / size) if size else np.inf

    def to_frame(self) -> Any:
        """Make a pandas frame with a row for each estimator and entry. It needs the `pandas` extra.

        Examples:
            >>> import jax, jaxasian as ja
            >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
            >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
            >>> list(ja.cross_check(option, market, key=key).to_frame().columns[:4])
            ['value', 'stderr', 'seconds', 'z vs conditional']
        """
        pandas = extras.require("pandas", "pandas")
        z = self.z | {(b, a): -z for (a, b), z in self.z.items()}
        frames = {
            name: pandas.DataFrame(
                {"value": self._listed(result.value), "stderr": self._listed(result.stderr)}
                | {"seconds": self.seconds[name]}
                | {f"z vs {x}": self._listed(z.get((name, x), 0.0)) for x in self.estimates},
                index=list(self._entries().values()),
            )
            for name, result in self.estimates.items()
        }
        return pandas.concat(frames, names=["estimator", self._kind()])

    @standard_modes()
    def plot(self, axes: Any = None) -> Any:
        """Draw each estimator's 95% intervals about the most accurate one, and return the figure.

        It draws on the Matplotlib `axes` if any are given, and needs the `plot` extra.

        Examples:
            >>> import jax, jaxasian as ja
            >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
            >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
            >>> ja.cross_check(option, market, key=key).plot().axes[0].get_title()
            '95% intervals: the estimators agree'
        """
        axes = axes_or_new(axes, (8, 4.5))
        flat, shown = {x: self._flat(y) for x, y in self.estimates.items()}, self._shown()
        best = min(flat, key=lambda name: float(np.mean(flat[name].stderr)))
        places, offsets = np.arange(shown.sum()), np.linspace(-0.3, 0.3, len(flat))
        for offset, (name, result) in zip(offsets, self.estimates.items(), strict=True):
            gaps, half_widths = (
                flat[name].value - flat[best].value,
                result.interval()[1] - result.value,
            )
            axes.errorbar(
                places + offset, gaps[shown], self._listed(half_widths)[shown], fmt=".", label=name
            )
        errors = np.concatenate([x.stderr[shown] for x in flat.values()])
        if (errors := errors[errors > 0]).size and errors.max() > _WIDE * np.median(errors):
            axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(2 * np.median(errors))))
        axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
        axes.set(xticks=places, xlim=(-0.5, len(places) - 0.5), xlabel=self._kind())
        axes.set_ylabel(f"{self.greek} less that by {best}")
        labels = list(map(str, compress(self._entries().values(), shown)))
        axes.set_xticklabels(labels, parse_math=False, rotation=90 * (len(labels) > 8))
        axes.set_title(f"95% intervals: the estimators {'agree' if self.agrees else 'DISAGREE'}")
        legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        for text in (axes.yaxis.label, *legend.get_texts()):  # A name may hold dollar signs.
            text.set_parse_math(False)
        return axes.figure

    def _first(self) -> Estimate:
        return next(iter(self.estimates.values()))

    def _entries(self) -> dict[tuple[int, ...], Any]:
        return distinct_entries(self.greek, self._first())

    def _kind(self) -> str:
        """What each entry belongs to."""
        return ("greek", "asset", "pair")[np.ndim(self._first().value)]

    def _listed(self, table: Any) -> np.ndarray:
        table = np.broadcast_to(table, np.shape(self._first().value))
        return np.array([table[place] for place in self._entries()])

    def _flat(self, estimate: Estimate) -> Estimate:
        return Estimate(*map(self._listed, (estimate.value, estimate.stderr)))  # type: ignore[arg-type]

    def _shown(self) -> np.ndarray:
        """Mark the entries that are in use, or that any estimators disagree on."""
        apart = [~(abs(self._listed(z)) <= self.threshold) for z in self.z.values()]
        return np.any([in_use(*map(self._flat, self.estimates.values())), *apart], axis=0)

    def parts(self) -> list[str | Table]:
        names, rows = list(self.estimates), []
        cells = {name: result.cells() for name, result in self.estimates.items()}
        numbered = np.ndim(self._first().value) and self._first().labels(0) is None
        labels = {
            place: f"{self._kind()} {entry}" if numbered else str(entry)
            for place, entry in compress(self._entries().items(), self._shown())
        }
        width = max(map(len, labels.values()))
        for place, label in labels.items():
            for row, name in enumerate(names):
                scores = [f"{-self.z[other, name][place]:+.1f}" for other in names[:row]]
                title = f"{label if row == 0 else '':{width}}  {row + 1} {name}"
                rows.append([title, cells[name][place], *scores, *[""] * (len(names) - 1 - row)])
        return [
            Table(["", self.greek, *(f"z vs {i}" for i in range(1, len(names)))], rows),
            Table(["estimator", "seconds"], [[n, f"{s:.3f}"] for n, s in self.seconds.items()]),
            *(f"Left out: {name}, since {why}." for name, why in (self.left_out or {}).items()),
            self._verdict(),
        ]

    def _verdict(self) -> str:
        if not self.z:
            return "There is nothing to compare."
        (a, b), z = max(self.z.items(), key=lambda x: np.nan_to_num(abs(x[1]), nan=np.inf).max())
        verdict = (
            f"The estimators {'agree' if self.agrees else 'DISAGREE'}: the largest |z| is "
            f"{abs(z).max():.1f} ({a} against {b}) and the limit is {self.threshold:.1f}."
        )
        if not self.agrees or self.resolution == np.inf:
            return verdict
        if self.resolution > 1:
            return f"{verdict}\nTheir errors exceed the {self.greek} itself, so that says little."
        return (
            f"{verdict}\nThe check resolves about {100 * self.resolution:.2g}% of the {self.greek}."
        )
