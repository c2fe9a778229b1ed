"""Deltas by several estimators, side by side."""

import dataclasses
from itertools import compress
from typing import Any

import numpy as np

from jaxasian._base import extras
from jaxasian._base.modes import standard_modes
from jaxasian._results.estimate import Estimate
from jaxasian._results.tables import Report, Table, in_use


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CrossCheck(Report):
    """Deltas by several estimators and how far apart they are, as `cross_check` returns them.

    Attributes:
        estimates: The deltas, by the name of the estimator.
        seconds: The time that each estimator takes once it is compiled.
        z: For each pair of names, each asset's difference divided by its own standard error.
        threshold: The size of `z` that correct estimators exceed in at most one check of a
            thousand, over all pairs and assets together.
        left_out: The reason for each estimator that does not apply to the contract, by name.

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

    @property
    def agrees(self) -> bool:
        """Whether every difference is within the threshold."""
        return all(bool((abs(z) <= self.threshold).all()) for z in self.z.values())

    def to_frame(self) -> Any:
        """Make a pandas frame with a row for each estimator and asset. It needs the `pandas` extra.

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
                {"value": np.asarray(result.value), "stderr": np.asarray(result.stderr)}
                | {"seconds": self.seconds[name]}
                | {f"z vs {other}": z.get((name, other), 0.0) for other in self.estimates},
                index=self._assets(),
            )
            for name, result in self.estimates.items()
        }
        return pandas.concat(frames, names=["estimator", "asset"])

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
        if axes is None:
            pyplot = extras.require("matplotlib.pyplot", "plot")
            axes = pyplot.figure(figsize=(8, 4.5), layout="constrained").add_subplot()
        best = min(self.estimates, key=lambda name: float(np.mean(self.estimates[name].stderr)))
        centre = np.asarray(self.estimates[best].value)
        assets = np.arange(len(centre))
        offsets = np.linspace(-0.3, 0.3, len(self.estimates))
        for offset, (name, result) in zip(offsets, self.estimates.items(), strict=True):
            half_width = result.interval()[1] - result.value
            axes.errorbar(assets + offset, result.value - centre, half_width, fmt=".", label=name)
        axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
        axes.set(xticks=assets, xlabel="asset", ylabel=f"delta less the {best} one")
        axes.set_xticklabels(self._first().axis_names(0), parse_math=False)
        axes.set_title(f"95% intervals: the estimators {'agree' if self.agrees else 'DISAGREE'}")
        legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        for text in (axes.yaxis.label, *legend.get_texts()):  # A name may hold dollar signs.
            text.set_parse_math(False)
        return axes.figure

    def _first(self) -> Estimate:
        return next(iter(self.estimates.values()))

    def _assets(self) -> list[Any] | None:
        """The names of the assets, if the market had any."""
        names = self._first().labels(0)
        return None if names is None else list(names)

    def parts(self) -> list[str | Table]:
        names, rows = list(self.estimates), []
        numbered = [f"asset {number}" for number in self._first().axis_names(0)]
        cells = {name: result.cells() for name, result in self.estimates.items()}
        shown = in_use(*self.estimates.values())
        for asset, name_of_asset in compress(enumerate(self._assets() or numbered), shown):
            for row, name in enumerate(names):
                label = str(name_of_asset)
                scores = [f"{-self.z[other, name][asset]:+.1f}" for other in names[:row]]
                title = f"{label if row == 0 else '':{len(label)}}  {row + 1} {name}"
                rows.append([title, cells[name][asset], *scores, *[""] * (len(names) - 1 - row)])
        (a, b), z = max(self.z.items(), key=lambda x: np.nan_to_num(abs(x[1]), nan=np.inf).max())
        return [
            Table(["", "delta", *(f"z vs {i}" for i in range(1, len(names)))], rows),
            Table(["estimator", "seconds"], [[n, f"{s:.3f}"] for n, s in self.seconds.items()]),
            *(f"Left out: {name}, since {why}." for name, why in (self.left_out or {}).items()),
            f"The estimators {'agree' if self.agrees else 'DISAGREE'}: the largest |z| is "
            f"{abs(z).max():.1f} ({a} against {b}) and the limit is {self.threshold:.1f}.",
        ]
