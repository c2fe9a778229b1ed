"""Independent estimators of the deltas, side by side."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxasian._base import extras
from jaxasian._base.checks import require_type
from jaxasian._constructions.lt import LT
from jaxasian._contracts.contracts import AsianBasket, Option
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets.mixture import Market
from jaxasian._pricing.arguments import check_inputs
from jaxasian._pricing.engine import estimate
from jaxasian._pricing.quantities import Delta, FiniteDifference, Malliavin, Pathwise
from jaxasian._results.estimate import Estimate, sampling_error
from jaxasian._results.tables import Report, Table
from jaxasian._samplers.sobol import Sobol

Estimator = Callable[[Option, Market, Array], Estimate]
DEFAULT_SIMULATION = Simulation(LT(), Sobol(), 1024, 32)
_FALSE_ALARMS = 1e-3


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CrossCheck(Report):
    """Deltas by several estimators, and how far apart they are.

    Attributes:
        estimates: The deltas, by the estimator's name.
        seconds: Each estimator's time once compiled.
        z: For each pair of names, each asset's difference in its own standard errors.
        threshold: The size of `z` that right estimators pass in at most one check of a thousand,
            over all pairs and assets together.
    """

    estimates: dict[str, Estimate]
    seconds: dict[str, float]
    z: dict[tuple[str, str], np.ndarray]
    threshold: float

    @property
    def agrees(self) -> bool:
        """Whether every difference is within the threshold."""
        return all(bool((abs(z) <= self.threshold).all()) for z in self.z.values())

    def to_frame(self) -> Any:
        """A pandas frame with a row for each estimator and asset, and `z` against each other."""
        pandas = extras.require("pandas", "pandas")
        z = self.z | {(b, a): -z for (a, b), z in self.z.items()}
        frames = {
            name: pandas.DataFrame(
                {"value": np.asarray(result.value), "stderr": np.asarray(result.stderr)}
                | {"seconds": self.seconds[name]}
                | {f"z vs {other}": z.get((name, other), 0.0) for other in self.estimates}
            )
            for name, result in self.estimates.items()
        }
        return pandas.concat(frames, names=["estimator", "asset"])

    def plot(self, axes: Any = None) -> Any:
        """Draw each estimator's 95% intervals about the most accurate one; returns the figure."""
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
        axes.set_title(f"95% intervals: the estimators {'agree' if self.agrees else 'DISAGREE'}")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return axes.figure

    def _parts(self, labels: list[str] | None = None) -> list[str | Table]:
        names, rows = list(self.estimates), []
        cells = {name: result._cells() for name, result in self.estimates.items()}
        for asset in range(len(cells[names[0]])):
            for row, name in enumerate(names):
                label = labels[asset] if labels else f"asset {asset}"
                scores = [f"{-self.z[other, name][asset]:+.1f}" for other in names[:row]]
                title = f"{label if row == 0 else '':{len(label)}}  {row + 1} {name}"
                rows.append([title, cells[name][asset], *scores, *[""] * (len(names) - 1 - row)])
        (a, b), z = max(self.z.items(), key=lambda x: np.nan_to_num(abs(x[1]), nan=np.inf).max())
        return [
            Table(["", "delta", *(f"z vs {i}" for i in range(1, len(names)))], rows),
            Table(["estimator", "seconds"], [[n, f"{s:.3f}"] for n, s in self.seconds.items()]),
            f"The estimators {'agree' if self.agrees else 'DISAGREE'}: the largest |z| is "
            f"{abs(z).max():.1f} ({a} against {b}) and the limit is {self.threshold:.1f}.",
        ]


def cross_check(
    option: Option,
    market: Market,
    *,
    key: Array,
    simulation: Simulation | None = None,
    estimators: Mapping[str, Estimator] | None = None,
) -> CrossCheck:
    """Estimate the deltas in every way that applies to the contract, and compare them.

    Args:
        option: The contract.
        market: The market.
        key: A JAX key, shared by all estimators.
        simulation: The paths for Malliavin, pathwise and finite-difference deltas; by default
            `Simulation(LT(), Sobol(), 1024, 32)`.
        estimators: Your own, by name: functions of `(option, market, key)` to an `Estimate`.
    """
    check_inputs(option, market)
    simulation = simulation or DEFAULT_SIMULATION
    require_type("simulation", simulation, Simulation, "a Simulation")

    def by(quantity: Delta, method: Simulation | Conditional = simulation) -> Estimator:
        return lambda *args: estimate(quantity, args[0], args[1], method, args[2], None)["delta"]

    chosen = {}
    if isinstance(option, AsianBasket):
        chosen["conditional"] = by(Pathwise(), Conditional(replications=simulation.replications))
    if not option.kind.startswith("digital"):
        chosen["pathwise"] = by(Pathwise())
    chosen["Malliavin localized"], chosen["Malliavin bare"] = by(Malliavin()), by(Malliavin(0.0))
    chosen["finite differences"] = by(FiniteDifference())

    estimates, seconds = {}, {}
    for name, estimator in (chosen | dict(estimators or {})).items():
        for _ in range(2):  # The first call compiles.
            start = time.perf_counter()
            estimates[name] = jax.block_until_ready(estimator(option, market, key))
            seconds[name] = time.perf_counter() - start
        if not isinstance(estimates[name], Estimate) or estimates[name].value.size != market.assets:
            raise ValueError(
                f"estimators[{name!r}] must return an Estimate with one delta an asset"
            )
    pairs = list(itertools.combinations(estimates, 2))
    tail = _FALSE_ALARMS / (2 * len(pairs) * market.assets)
    threshold = -float(special.stdtrit(simulation.replications - 1, tail))
    z = {(a, b): _z_scores(estimates[a], estimates[b]) for a, b in pairs}
    return CrossCheck(estimates, seconds, z, threshold)


def _z_scores(a: Estimate, b: Estimate) -> np.ndarray:
    """Replications are paired where possible, which allows for the paths that they share."""
    if a.samples is None or b.samples is None or a.samples.shape != b.samples.shape:
        error = np.hypot(a.stderr, b.stderr)
    else:
        noise = sampling_error(np.asarray(a.samples, np.float64) - np.asarray(b.samples))
        error = np.sqrt(noise**2 + a._floor() ** 2 + b._floor() ** 2)
    rounding = 4 * np.finfo(a.value.dtype).eps * np.maximum(abs(a.value), abs(b.value))
    return np.asarray(a.value - b.value, np.float64) / np.maximum(error + rounding, 1e-30)
