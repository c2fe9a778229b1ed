"""A position's profits in some scenarios, and the measures of risk that follow from them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxasian._base import extras
from jaxasian._base.labels import listed
from jaxasian._base.modes import standard_modes
from jaxasian._base.notices import warn
from jaxasian._base.tables import Report, Table
from jaxasian._results.estimate import Estimate, sampling_error
from jaxasian._results.plots import axes_or_new

LEVELS = 0.95, 0.975, 0.99
"""The levels that are printed unless others are asked for."""

_ALL_SHOWN = 20
"""So few scenarios are a stress test, and are all printed."""

_WORST_SHOWN = 5
"""Of more scenarios, only so many of the worst are."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ScenarioProfits(Report):
    """The result of `scenarios`, for `T` trades in `S` scenarios that are equally likely.

    Attributes:
        profit: The change in the position's value in each scenario, of shape `(S,)`.
        by_trade: The share of each trade in that, of shape `(T, S)`.
        failed: The reason why each failed scenario failed, by its place. Its profit is NaN.
        errors: The reason why each failed trade failed, by its place. It is left out throughout.

    Examples:
        >>> import jax, jaxasian as ja
        >>> swap, market = ja.AsianBasket([1.0], 80, kind="forward"), ja.BlackScholes(80, 0.2)
        >>> ja.scenarios(swap, market, [[0.1], [-1.5]], key=jax.random.key(0)).failed
        {1: 'a move of -150% takes asset 0 below its floor'}
    """

    profit: Estimate
    by_trade: Estimate
    failed: dict[int, str]
    errors: dict[int, str]

    def value_at_risk(self, level: float = 0.99) -> Estimate:
        """Find the least loss that this share of the scenarios does not exceed.

        Of 250 scenarios at 0.99 it is the third worst. Its error is that of the pricing alone.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> profit = ja.Estimate(np.array([-8.0, -4, 1, 2]), np.zeros(4))
            >>> ja.ScenarioProfits(profit, profit, {}, {}).value_at_risk(0.75)
            4 ± 0
        """
        self._warn_of_failures()
        return self._measure(_quantile_weights, level)

    def expected_shortfall(self, level: float = 0.975) -> Estimate:
        """Find the mean loss in the worst `1 - level` of the scenarios.

        A scenario that lies only partly within that share counts by that part.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> profit = ja.Estimate(np.array([-8.0, -4, 1, 2]), np.zeros(4))
            >>> ja.ScenarioProfits(profit, profit, {}, {}).expected_shortfall(0.5)
            6 ± 0
        """
        self._warn_of_failures()
        return self._measure(_tail_weights, level)

    def columns(self) -> dict[str, Any]:
        """The columns of `to_frame`, without pandas."""
        numbers = {"profit": self.profit.value, "profit_stderr": self.profit.stderr}
        reasons = [self.failed.get(i, "") for i in range(len(self.profit.value))]
        return {name: np.asarray(x) for name, x in numbers.items()} | {"error": reasons}

    def to_frame(self) -> Any:
        """Make a pandas frame with each scenario's profit, its error, and why it may have failed.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> profit = ja.Estimate(np.ones(1), np.zeros(1))
            >>> list(ja.ScenarioProfits(profit, profit, {}, {}).to_frame())
            ['profit', 'profit_stderr', 'error']
        """
        names = list(self.profit.labels(0) or range(len(self.profit.value)))
        frame = extras.require("pandas", "pandas").DataFrame(self.columns(), names)
        return frame.rename_axis("scenario")

    def plot(self, axes: Any = None, *, level: float = 0.99) -> Any:
        """Draw the profits, on any Matplotlib `axes`, and return the figure.

        A few scenarios get a bar each. More get a histogram, with the two measures at this level.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> profit = ja.Estimate(np.ones(1), np.zeros(1))
            >>> ja.ScenarioProfits(profit, profit, {}, {}).plot().axes[0].get_xlabel()
            'profit'
        """
        axes, values = axes_or_new(axes), np.asarray(self.profit.value)
        if len(values) <= _ALL_SHOWN:
            axes.barh(range(len(values)), values, color=np.where(values < 0, "C3", "C0"))
            axes.set_yticks(range(len(values)), self.profit.axis_names(0), parse_math=False)
            axes.invert_yaxis()
        else:
            axes.hist(values[np.isfinite(values)], "sqrt", color="C0")
            measures = {"value at risk": _quantile_weights, "expected shortfall": _tail_weights}
            for (name, weights), style in zip(measures.items(), ("--", ":"), strict=True):
                loss = self._measure(weights, level)
                label = f"{name} at {100 * level:g}%: {loss}"
                axes.axvline(-float(loss.value), color="C3", linestyle=style, label=label)
            axes.set_ylabel("scenarios")
            axes.legend()
        axes.set(xlabel="profit", title=f"Profit and loss in {len(values):,} scenarios")
        return axes.figure

    def parts(self, levels: tuple[float, ...] | None = None) -> list[str | Table]:
        names, cells = self.profit.axis_names(0), self.profit.cells()
        few, shown = len(names) <= _ALL_SHOWN, list(range(len(names)))
        if not few:
            shown = np.argsort(np.asarray(self.profit.value))[:_WORST_SHOWN].tolist()
        rows = [[names[i], cells[i]] for i in shown if i not in self.failed]
        parts: list[str | Table] = [Table(["scenario" if few else "worst", "profit"], rows)]
        if levels := levels or (() if few else LEVELS):
            weights = _quantile_weights, _tail_weights
            rows = [[f"{100 * x:g}%", *(str(self._measure(y, x)) for y in weights)] for x in levels]
            parts.insert(0, Table(["level", "value at risk", "expected shortfall"], rows))
        notes = [f"Scenario {names[i]} failed: {why}." for i, why in self.failed.items()]
        if len(notes) > _WORST_SHOWN:
            notes[_WORST_SHOWN:] = [f"{len(notes) - _WORST_SHOWN} more scenarios failed."]
        if self.errors:
            notes.append(
                f"{len(self.errors)} of the trades failed. These figures are without them."
            )
        return [*parts, "\n".join(notes)] if notes else parts

    def _warn_of_failures(self) -> None:
        if self.failed:
            names = self.profit.labels(0) or range(len(self.profit.value))
            warn(
                f"this leaves out the scenarios that failed, which may be the worst: "
                f"{listed(names[i] for i in self.failed)}"
            )

    @standard_modes()
    def _measure(self, weigh: Callable[[int, float], np.ndarray], level: float) -> Estimate:
        """A weighted sum of the sorted losses, whose error also allows for a wrong order."""
        if not 0 < level < 1:
            raise ValueError(f"level is {level}: give a probability between 0 and 1, such as 0.99")
        profit = jax.device_get(self.profit)
        kept = np.setdiff1d(np.arange(len(profit.value)), list(self.failed))
        if not len(kept):
            return Estimate(jnp.array(np.nan), jnp.array(np.nan), False)
        order, weights = kept[np.argsort(-profit.value[kept])], weigh(len(kept), level)
        losses, errors = -profit.value[order], profit.stderr[order]
        weights = weights.astype(losses.dtype)
        value = weights @ losses
        error = max(abs(weights @ np.sort(losses + sign * errors) - value) for sign in (1, -1))
        samples = None if profit.samples is None else -weights @ profit.samples[order]
        error = max(error, weights @ errors, 0 if samples is None else sampling_error(samples))
        converged = np.broadcast_to(profit.converged, len(profit.value))[kept].all()
        return Estimate(*jax.device_put((value, error, converged, samples)))


def _quantile_weights(count: int, level: float) -> np.ndarray:
    # Rounding keeps 0.95 of 100 from being a hair more than 95.
    return 1.0 * (np.arange(1, count + 1) == max(1, math.ceil(round(count * level, 9))))


def _tail_weights(count: int, level: float) -> np.ndarray:
    within = np.clip(np.arange(1, count + 1) - count * level, 0, 1)
    return within / within.sum()
