"""The four results tables of Cufaro Petroni and Sabino, beside their figures, in Markdown.

Takes a few minutes, and saves `convergence.png`. Needs the `cli` and `plot` extras.
"""

import argparse
import itertools
import time
from collections.abc import Iterable, Sequence

import jax
import matplotlib.pyplot as plt
import numpy as np
import paper_figures as printed
from rich.console import Console
from rich.progress import track

import jaxasian as ja

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=8192, help="in each of ten replications")
parser.add_argument("--dates", type=int, default=250)
parser.add_argument("--constructions", nargs="+", default=["Cholesky", "PCA", "LT", "KPA"])
arguments = parser.parse_args()

jax.config.update("jax_enable_x64", True)
KEY, NAMES = jax.random.key(0), arguments.constructions
OPTION = ja.AsianBasket(np.arange(1, arguments.dates + 1) / arguments.dates, 100)
VOL = ja.ExponentialDecay(np.linspace(0.1, 0.5, 10), 0.09, 1.5)
MARKETS = {rho: ja.BlackScholes(np.full(10, 100), VOL, rho, 0.04) for rho in (0.0, 0.4)}


def method(name: str, sampler: str = "Sobol", points: int = arguments.points) -> ja.Simulation:
    return ja.Simulation(getattr(ja, name)(), getattr(ja, sampler)(), points)


def progress(title: str, *axes: Iterable) -> Iterable:
    return track(
        list(itertools.product(*axes)), title, console=Console(stderr=True), transient=True
    )


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [header, ["---"] * len(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print(f"### {title}\n")
    print(*("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells), "", sep="\n")


def dimensions() -> None:
    rows = []
    for rho, name in progress("dimensions", MARKETS, NAMES):
        inputs = OPTION, MARKETS[rho], method(name).construction
        ours = [ja.effective_dimension(*inputs, tail=tail) for tail in ("frozen", "integrated")]
        rows.append([rho, name, printed.DIMENSIONS[rho][name], *ours])
    show(
        "Effective dimensions",
        ["correlation", "construction", "paper", "frozen", "integrated"],
        rows,
    )


def set_up_times() -> None:
    rows = []
    for (name,) in progress("set-up times", NAMES):
        for _ in range(2):  # The first call compiles; on one point, a price is all set-up.
            start = time.perf_counter()
            jax.block_until_ready(ja.price(OPTION, MARKETS[0.4], method(name, points=1), key=KEY))
        rows.append([name, printed.SET_UP_SECONDS[name], f"{time.perf_counter() - start:.3f}"])
    show("Set-up times in seconds", ["construction", "paper (Pentium M)", "here"], rows)


def prices() -> None:
    rows = []
    for sampler, name in progress("prices", printed.PRICES, NAMES):
        ours = [ja.price(OPTION, m, method(name, sampler), key=KEY) for m in MARKETS.values()]
        a, b, c, d = printed.PRICES[sampler][name]
        rows.append([sampler, name, f"{a} ± {b}", str(ours[0]), f"{c} ± {d}", str(ours[1])])
    header = ["sampler", "construction", "paper, 0", "here, 0", "paper, 0.4", "here, 0.4"]
    show("At-the-money prices, by correlation", header, rows)


def deltas(rho: float) -> None:
    columns = {}
    for (name,) in progress("deltas", NAMES):
        ours = ja.delta(OPTION, MARKETS[rho], method(name), key=KEY, estimator=ja.Malliavin())
        both = {
            f"{name}, paper": printed.DELTAS[rho][name],
            "here": (ours.value * 1e2, ours.stderr * 1e4),
        }
        for title, pairs in both.items():
            columns[name, title] = [f"{v:.4f} ({e:.2g})" for v, e in zip(*pairs, strict=True)]
    title = f"Localized Malliavin deltas in 1e-2 (errors in 1e-4), correlation {rho}"
    show(
        title,
        ["asset", *(title for _, title in columns)],
        zip(range(1, 11), *columns.values(), strict=True),
    )


def convergence() -> None:
    sizes, errors = [max(1, arguments.points // n) for n in (64, 8, 1)], {}
    for name, size in progress("convergence", [*NAMES, "Conditional"], sizes):
        chosen = ja.Conditional(size, 10) if name == "Conditional" else method(name, points=size)
        errors.setdefault(name, []).append(ja.price(OPTION, MARKETS[0.4], chosen, key=KEY).stderr)
    figure, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for name, values in errors.items():
        axes.loglog(sizes, values, "o-", label=name)
    axes.set(xlabel="Sobol points in each of 10 replications", ylabel="standard error of the price")
    axes.set_title("The paper's contract at correlation 0.4")
    figure.legend(loc="outside right upper")
    figure.savefig("convergence.png", dpi=110)


dimensions()
set_up_times()
prices()
for correlation in MARKETS:
    deltas(correlation)
convergence()
