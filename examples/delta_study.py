"""The error of deltas against points and time, by estimator and construction, and by localization.

Saves `delta_study.png`. Needs the `plot` extra.
"""

import argparse
from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxasian as ja

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, nargs="+", default=[64, 256, 1024, 4096])
parser.add_argument(
    "--constructions", nargs="+", default=["Cholesky", "BrownianBridge", "PCA", "KPA", "LT"]
)
arguments = parser.parse_args()

jax.config.update("jax_enable_x64", True)
market = ja.BlackScholes([100] * 3, ja.ExponentialDecay([0.2, 0.35, 0.5], 0.09, 1.5), 0.4, 0.04)
option, key = ja.AsianBasket(np.arange(1, 13) / 12, 100), jax.random.key(0)
study = partial(ja.convergence, option, market, key=key, points=arguments.points, replications=16)

constructions = [getattr(ja, name)() for name in arguments.constructions]
widths = np.geomspace(0.1, 100, 13)
by_estimator = study()
by_construction = study(estimators=["Malliavin localized"], constructions=constructions)
by_width = study(estimators=list(map(ja.Malliavin, widths)), points=arguments.points[-1:])
print(by_estimator, by_construction, sep="\n\n")

top, middle, bottom = (figure := plt.figure(figsize=(11, 9), layout="constrained")).subfigures(3)
by_estimator.plot(top).suptitle("Estimators, on LT")
by_construction.plot(middle).suptitle("Constructions")
axes = bottom.subplots()
axes.loglog(widths, list(by_width.errors.values()), marker="o", markersize=4)
axes.set(xlabel="localization width", ylabel="standard error of the delta")
bottom.suptitle(f"Malliavin weights, on LT and {arguments.points[-1]} points")
figure.savefig("delta_study.png", dpi=90)
