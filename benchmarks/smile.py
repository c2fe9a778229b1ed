"""The basket of 10 assets and 250 daily fixings under SSVI, beside ORE, DAL and NumPy.

With `--coverage`, this instead measures how often the 95% interval holds a PDE's price. With
`--stopping`, it measures that for the basket, under a tolerance that is close to its noise.
"""

import sys
from functools import partial
from typing import Any

import jax
import numpy as np
from common import KEY, duration, in_fresh_process, print_table, timed, warm
from scipy import special, stats

import jaxasian as ja

VOLS, RHO, ETA, CORRELATION, RATE = np.linspace(0.1, 0.5, 10), -0.6, 0.8, 0.4, 0.04
DAYS, TARGET = np.arange(1, 251), 2e-3


def basket() -> tuple[ja.AsianBasket, ja.LocalVolatility]:
    smiles = [ja.SSVI(vol, RHO, ETA) for vol in VOLS]
    market = ja.LocalVolatility(np.full(10, 100.0), smiles, CORRELATION, RATE)
    return ja.AsianBasket(DAYS / 365, 100.0), market


def total_variance(vol: Any, years: Any, k: Any) -> Any:
    theta = vol**2 * years
    u = ETA / np.sqrt(theta * (1 + theta)) * k
    return theta / 2 * (1 + RHO * u + np.sqrt((u + RHO) ** 2 + 1 - RHO**2))


def local_variance(vol: Any, years: Any, k: Any) -> Any:
    """Dupire's formula, by differences."""
    h = 1e-4
    down, w, up = (total_variance(vol, years, k + x) for x in (-h, 0, h))
    growth = (total_variance(vol, years * (1 + h), k) - w) / (years * h)
    slope, bend = (up - down) / (2 * h), (up - 2 * w + down) / h**2
    return growth / ((1 - k * slope / (2 * w)) ** 2 - slope**2 * (1 / w + 0.25) / 4 + bend / 2)


def by_dal(paths: int, seed: int) -> float:
    """DAL takes no seed, so its error is that of its one answer."""
    import dal_peer

    each = f"total = total + {' + '.join(map(dal_peer.fixing, range(10)))}"
    script = dict.fromkeys(DAYS.tolist(), each)
    script[250] += " option pays MAX(total / 2500 - 100, 0)"
    surfaces: Any = [lambda t, k, vol=vol: np.sqrt(local_variance(vol, t, k)) for vol in VOLS]
    return dal_peer.price(dal_peer.Trade(script, surfaces, CORRELATION, RATE, 1), paths)


def by_ore(samples: int, seed: int) -> float:
    import ore_peer

    def implied(vol: float, years: float, strike: float) -> float:
        return np.sqrt(total_variance(vol, years, np.log(strike / 100) - RATE * years) / years)

    vols: Any = [partial(implied, vol) for vol in VOLS]
    trade = ore_peer.Trade(vols, CORRELATION, RATE, DAYS.tolist(), 100.0)
    return ore_peer.price(trade, "LocalVolDupire", samples, seed)


def by_numpy(points: int, seed: int) -> float:
    """Daily Euler steps on Sobol points and principal components."""
    times = DAYS / 365
    pairs = np.where(np.eye(10), 1.0, CORRELATION)
    (a, in_time), (b, across) = map(np.linalg.eigh, (np.minimum.outer(times, times), pairs))
    rank = np.argsort(np.argsort(-np.outer(a, b).ravel()))
    normals = special.ndtri(stats.qmc.Sobol(2500, rng=seed).random(points) + 2.0**-31)[:, rank]
    path = in_time * np.sqrt(a) @ (normals.reshape(points, 250, 10) @ (across * np.sqrt(b)).T)
    k, total = np.zeros((points, 10)), np.zeros(points)
    for t, step in zip(times, np.diff(path, axis=1, prepend=0.0).swapaxes(0, 1), strict=True):
        variance = local_variance(VOLS, t - 0.5 / 365, k)
        k += np.sqrt(variance) * step - variance / 730
        total += 100 * np.exp(RATE * t + k).mean(axis=1) / 250
    return np.exp(-RATE * times[-1]) * np.maximum(total - 100, 0).mean()


def ours() -> dict[str, Any]:
    """Ask for the half-width that goes with a standard error of the target."""
    case, keys = basket(), jax.random.split(jax.random.key(1), 30)
    _, first = timed(lambda: ja.price(*case, key=KEY, atol=2 * TARGET))
    for _ in range(2):  # Some keys ask for more steps, which the first pass compiles.
        runs = [timed(partial(ja.price, *case, key=key, atol=2 * TARGET)) for key in keys]
    values, seconds = [float(x.value) for x, _ in runs], np.mean([x for _, x in runs])
    return {"first": first, "values": np.array(values), "seconds": seconds}


def gradient_cost() -> float:
    option, market = basket()
    value = jax.jit(lambda market: ja.price(option, market, key=KEY).value)
    gradient = jax.jit(jax.grad(value))
    price, both = warm(lambda: value(market), lambda: gradient(market), repeats=7)
    return both / price


def race() -> None:
    """Every error is the root mean square over several seeds, so that luck does not count."""
    truth = ja.price(*basket(), key=jax.random.key(2), atol=5e-4)
    found, memory = in_fresh_process(ours)
    error = np.sqrt(np.mean((found["values"] - truth.value) ** 2))
    rows = [[f"jaxasian, `atol={2 * TARGET:g}`", duration(found["seconds"]), f"{error:.1e}", 1, 1]]
    for name, peer, size, seeds in (
        ("ORE", by_ore, 4000, 6),
        ("ORE", by_ore, 16000, 3),
        ("DAL", by_dal, 16384, 1),
        ("DAL", by_dal, 65536, 1),
        ("NumPy", by_numpy, 2048, 16),
        ("NumPy", by_numpy, 4096, 16),
    ):
        values, seconds = np.array([timed(partial(peer, size, 1 + x)) for x in range(seeds)]).T
        error, ratio = np.sqrt(np.mean((values - truth.value) ** 2)), seconds / found["seconds"]
        label = f"{name}, {size:,} paths"
        ratios = (f"{x * ratio.mean():,.0f}" for x in (1, max(1, error / TARGET) ** 2))
        rows.append([label, duration(seconds.mean()), f"{error:.1e}", *ratios])
    print_table(["pricer", "time", "error", "times slower", "scaled to the target"], rows)
    print(f"The true price is {truth}. The first call takes {duration(found['first'])},")
    print(
        f"in {memory:.2f} GB. The gradient in the whole market costs {gradient_cost():.1f} prices."
    )


def coverage() -> None:
    """The true prices come from a PDE for the Laplace transform of the monthly average."""
    cev = ja.FunctionSmile(lambda vol, t, price: vol * (price / 100) ** -0.5, 0.25)
    cases = {
        "SSVI": (ja.SSVI(0.3, RHO, ETA), 0.04, 100, 8.447231, 2e-3),
        "steep mixture": (
            ja.LognormalMixture([0.15, 0.45], [0.75, 0.25]),
            0.03,
            100,
            6.241442,
            5e-3,
        ),
        "CEV": (cev, 0.05, 80, 22.006947, 3e-4),
    }
    rows = []
    for name, (smile, rate, strike, truth, tight) in cases.items():
        case = (
            ja.AsianBasket(np.arange(1, 13) / 12, strike),
            ja.LocalVolatility(100, smile, rate=rate),
        )
        row = [name, f"{ja.price(*case, key=KEY).stderr:.1e}", f"{tight:g}"]
        for atol in (None, 10 * tight, tight):
            ends = [
                ja.price(*case, key=key, atol=atol).interval() for key in jax.random.split(KEY, 100)
            ]
            row.append(f"{np.mean([low <= truth <= high for low, high in ends]):.0%}")
        rows.append(row)
    print_table(
        ["smile", "stderr", "tight `atol`", "default", "ten times that `atol`", "at it"], rows
    )


def stopping() -> None:
    """Work stops when the scatter is small, which it may be by chance."""
    truth, keys = 4.67786, jax.random.split(jax.random.key(102), 150)  # As `race` finds it.
    ends = [ja.price(*basket(), key=key, atol=2 * TARGET).interval() for key in keys]
    held = np.mean([low <= truth <= high for low, high in ends])
    print(f"{held:.1%} of {len(keys)} intervals hold the true price.")


if __name__ == "__main__":
    if "--coverage" in sys.argv:
        coverage()
    elif "--stopping" in sys.argv:
        stopping()
    else:
        race()
