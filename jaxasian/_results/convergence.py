"""How the errors of several estimators fall with their points and their time."""

import dataclasses
from typing import Any

import numpy as np

from jaxasian._base import extras
from jaxasian._base.modes import standard_modes
from jaxasian._base.tables import Report, Table
from jaxasian._results.estimate import Estimate
from jaxasian._results.greeks import distinct_entries

_MARKERS = "osD^v"
"""Once Matplotlib's ten colours are used up, the next of these tells lines apart."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Convergence(Report):
    """A price or a Greek by several estimators at several sizes, as `convergence` returns them.

    Attributes:
        greek: The name of the Greek, or `"price"`.
        points: The sizes, as points in each replication.
        estimates: For each estimator's name, its `Estimate` at each size.
        seconds: The time that each of those took once it was compiled.
        left_out: The reason for each estimator that does not apply to the contract, by name.

    Examples:
        >>> import numpy as np, jaxasian as ja
        >>> estimates = {"mine": [ja.Estimate(5.1, 0.2), ja.Estimate(5.0, 0.1)]}
        >>> study = ja.Convergence("price", np.array([64, 256]), estimates, {"mine": [1.0, 4.0]})
        >>> print(f"{study.rates['mine']:.2f}")
        0.50
    """

    greek: str
    points: np.ndarray
    estimates: dict[str, list[Estimate]]
    seconds: dict[str, Any]
    left_out: dict[str, str] | None = None

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """Each estimator's standard error at each size, as a root mean square over the entries."""

        def typical(estimate: Estimate) -> float:
            errors = np.asarray(estimate.stderr, float)
            return np.sqrt(
                np.mean([errors[x] ** 2 for x in distinct_entries(self.greek, estimate)])
            )

        return {name: np.array(list(map(typical, x))) for name, x in self.estimates.items()}

    @property
    def rates(self) -> dict[str, float]:
        """The power of the points at which each error falls, which is 0.5 for plain Monte Carlo.

        It is fitted by least squares on logarithms, and is NaN without two positive errors.
        """

        def rate(errors: np.ndarray) -> float:
            usable = (errors > 0) & np.isfinite(errors)
            if usable.sum() < 2:
                return np.nan
            return -float(np.polyfit(np.log(self.points[usable]), np.log(errors[usable]), 1)[0])

        return {name: rate(errors) for name, errors in self.errors.items()}

    def to_frame(self) -> Any:
        """Make a pandas frame with a row for each estimator, size and entry of the Greek.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> estimates = {"mine": [ja.Estimate(5.1, 0.2)]}
            >>> frame = ja.Convergence("price", np.array([64]), estimates, {"mine": [1]}).to_frame()
            >>> frame.index.tolist(), list(frame.columns)
            ([('mine', 64, 'price')], ['value', 'stderr', 'seconds', 'rate'])
        """
        pandas, rates, rows = extras.require("pandas", "pandas"), self.rates, []
        for name, estimates in self.estimates.items():
            for points, found, seconds in zip(
                self.points, estimates, self.seconds[name], strict=True
            ):
                value, stderr = np.asarray(found.value), np.asarray(found.stderr)
                for place, entry in distinct_entries(self.greek, found).items():
                    rows.append(
                        [name, points, entry, value[place], stderr[place], seconds, rates[name]]
                    )
        index = ["estimator", "points", "entry"]
        return pandas.DataFrame(
            rows, columns=[*index, "value", "stderr", "seconds", "rate"]
        ).set_index(index)

    @standard_modes()
    def plot(self, figure: Any = None) -> Any:
        """Draw the errors against the points and against the time, and return the figure.

        It draws on the Matplotlib `figure` if one is given, and needs the `plot` extra.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> estimates = {"mine": [ja.Estimate(5.1, 0.2), ja.Estimate(5.0, 0.1)]}
            >>> study = ja.Convergence("price", np.array([64, 256]), estimates, {"mine": [1, 4]})
            >>> [axes.get_xlabel() for axes in study.plot().axes]
            ['points in each replication', 'seconds']
        """
        if figure is None:
            pyplot = extras.require("matplotlib.pyplot", "plot")
            figure = pyplot.figure(figsize=(11, 4.2), layout="constrained")
        by_points, by_time = figure.subplots(1, 2, sharey=True)
        rates = self.rates
        for number, (name, errors) in enumerate(self.errors.items()):
            # An exact result has no place on a logarithmic scale.
            shown, marker = (
                np.where(errors > 0, errors, np.nan),
                _MARKERS[number // 10 % len(_MARKERS)],
            )
            label = name if np.isnan(rates[name]) else f"{name} (rate {rates[name]:z.2f})"
            by_points.plot(self.points, shown, marker=marker, markersize=4)
            by_time.plot(self.seconds[name], shown, marker=marker, markersize=4, label=label)
        if any((x > 0).any() for x in self.errors.values()):
            by_points.set(xscale="log", yscale="log")
            by_time.set(xscale="log")
        by_points.set(
            xlabel="points in each replication", ylabel=f"standard error of the {self.greek}"
        )
        by_time.set(xlabel="seconds")
        legend = by_time.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        for text in legend.get_texts():  # A name may hold dollar signs.
            text.set_parse_math(False)
        return figure

    def parts(self) -> list[str | Table]:
        rates = self.rates
        rows = [
            [
                name,
                *(f"{x:.1e}" for x in errors),
                f"{rates[name]:z.2f}",
                f"{self.seconds[name][-1]:.3f}",
            ]
            for name, errors in self.errors.items()
        ]
        return [
            f"The standard error of the {self.greek} by points, the rate at which it falls, and "
            "the last size's time:",
            Table(["estimator", *map(str, self.points), "rate", "seconds"], rows),
            *(f"Left out: {name}, since {why}." for name, why in (self.left_out or {}).items()),
        ]
