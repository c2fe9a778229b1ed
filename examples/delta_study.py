"""The error of deltas against points, by estimator and construction, and against localization.

Saves `delta_study.png`. Needs the `cli` and `plot` extras.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from rich.progress import track

import jaxasian as ja

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, nargs="+", default=[256, 1024, 4096])
parser.add_argument(
    "--constructions", nargs="+", default=["Cholesky", "BrownianBridge", "PCA", "KPA", "LT"]
)
arguments = parser.parse_args()

jax.config.update("jax_enable_x64", True)
market = ja.BlackScholes([100] * 3, ja.ExponentialDecay([0.2, 0.35, 0.5], 0.09, 1.5), 0.4, 0.04)
option, key = ja.AsianBasket(np.arange(1, 13) / 12, 100), jax.random.key(0)
estimators = {
    "pathwise": ja.Pathwise(),
    "Malliavin, bare": ja.Malliavin(0),
    "Malliavin, localized": ja.Malliavin(4),
}


def error(method: ja.Simulation | ja.Conditional, estimator: ja.Pathwise | ja.Malliavin) -> float:
    return float(ja.delta(option, market, method, key=key, estimator=estimator).stderr.mean())


figure, panels = plt.subplots(1, 4, figsize=(14, 3.8), sharey=True, layout="constrained")
points, widths = arguments.points, np.geomspace(0.1, 100, 13)
for name in track(arguments.constructions, "constructions"):
    methods = [ja.Simulation(getattr(ja, name)(), ja.Sobol(), n, 16) for n in points]
    for axes, estimator in zip(panels, estimators.values(), strict=False):
        axes.loglog(points, [error(method, estimator) for method in methods], "o-", label=name)
    panels[3].loglog(widths, [error(methods[-1], ja.Malliavin(width)) for width in widths])
conditional = [error(ja.Conditional(n), ja.Pathwise()) for n in points]
panels[0].loglog(points, conditional, "ko-", label="Conditional")
for axes, title in zip(panels, estimators, strict=False):
    axes.set(title=title, xlabel="points in each of 16 replications")
    axes.set_xticks(points, map(str, points))
    axes.set_xticks([], minor=True)
panels[3].set(title=f"Malliavin, {points[-1]} points", xlabel="localization width")
panels[0].set_ylabel("mean standard error of the deltas")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
figure.savefig("delta_study.png", dpi=100)
