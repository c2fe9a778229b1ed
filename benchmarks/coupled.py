"""Fitting a leverage and a local correlation, and pricing on the markets that they give.

Name any of `leverage`, `index`, `prices`, `noise`, `coverage` and `calibrate`, or none for all.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from common import KEY, duration, in_fresh_process, print_table, timed, warm

import jaxasian as ja

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import coupled_cases as cases
from smile_cases import ssvi_vol


def leverage() -> None:
    """QuantLib's finite differences price the 80 quotes under each leverage, ours included."""
    import leverage_peer as peer

    market = cases.asset()

    def ours(**options: Any) -> Any:
        return ja.fit_leverage(market, cases.HESTON, 1.0, key=KEY, **options).market

    local = peer.surface(market.smile.local_vol, cases.RATE)
    fits = {
        "`fit_leverage`, with its own check on fresh paths": ours,
        "The same with 4,096 paths": lambda: ours(paths=2**12),
        "`HestonSLVMCModel`, 32,768 paths and daily steps": lambda: peer.by_particles(
            local, cases.HESTON, cases.RATE, 2**15, 365
        ),
        "`HestonSLVMCModel`, 8,192 paths and 100 steps": lambda: peer.by_particles(
            local, cases.HESTON, cases.RATE, 2**13, 100
        ),
        "`HestonSLVFDMModel`, 201 by 401 nodes": lambda: peer.by_differences(
            local, cases.HESTON, cases.RATE, 201, 401
        ),
        "`HestonSLVFDMModel`, 101 by 101 nodes": lambda: peer.by_differences(
            local, cases.HESTON, cases.RATE, 101, 101
        ),
    }
    seconds, rows = warm(*fits.values(), repeats=3), []
    for (name, fit), took in zip(fits.items(), seconds, strict=True):
        found = fit()
        if isinstance(found, ja.StochasticLocalVolatility):
            found = peer.surface(lambda t, k, x=found: x.leverage(t, k)[..., 0], cases.RATE)
        vols = peer.implied_vols(found, cases.HESTON, cases.RATE, cases.EXPIRIES, cases.STRIKES)
        miss = abs(vols - cases.ASSET_VOLS).mean()
        rows.append([name, f"{miss:.1e}", duration(took), f"{took / seconds[0]:.1f}"])
    print_table(["a year's leverage", "mean miss", "time", "ratio"], rows)


def thirty() -> tuple[Any, Any]:
    """An index of 30 assets, and the function that fits it to a steeper smile than theirs."""
    smiles = [ja.SSVI(x, -0.4, 0.6) for x in np.linspace(0.2, 0.4, 30)]
    market = ja.LocalVolatility(np.full(30, 100.0), smiles, 0.3, cases.RATE)
    vols = ssvi_vol(cases.EXPIRIES, np.log(cases.STRIKES / cases.FORWARDS), 0.2, -0.55, 0.8)
    quotes = np.full(30, 1 / 30), cases.EXPIRIES, cases.STRIKES, vols
    return market, lambda: ja.fit_local_correlation(market, *quotes, key=KEY)


def _index() -> list[str]:
    fit = thirty()[1]
    found = fit()
    seconds = warm(fit, lambda: ja.price(cases.ASIAN_PUT, found.market, key=KEY), repeats=2)
    miss, ratio = abs(found.residuals).mean(), seconds[0] / seconds[1]
    return [f"{miss:.1e}", *map(duration, seconds), f"{ratio:.1f}"]


def index() -> None:
    row, memory = in_fresh_process(_index)
    header = ["assets", "mean miss", "fit", "default price", "ratio", "memory"]
    print_table(header, [[30, *row, f"{memory:.1f} GB"]])


def prices() -> None:
    """Each time is the mean over four keys, since a tolerance doubles its work in jumps."""
    plain, fit = thirty()
    put = {"Asian put": (cases.ASIAN_PUT,)}
    pairs = {
        "local correlation, 4 assets": (
            cases.index_fit().market,
            cases.members(0.45),
            cases.ON_INDEX,
        ),
        "local correlation, 30 assets": (
            fit().market,
            plain.with_constant("correlation", 0.45),
            put,
        ),
        "leverage": (cases.leverage_fit().market, cases.asset(), cases.ON_ASSET),
    }
    keys, rows = jax.random.split(KEY, 4), []
    for name, (market, simpler, contracts) in pairs.items():
        for contract, (option, *_) in contracts.items():
            size, cells = float(ja.price(option, market, key=KEY).value), []
            for atol in 0.01 * size, 0.003 * size:
                runs = [
                    lambda x=x, atol=atol, option=option: [
                        ja.price(option, x, key=key, atol=atol) for key in keys
                    ]
                    for x in (market, simpler)
                ]
                ours, theirs = warm(*runs, repeats=1)
                cells += [duration(ours / len(keys)), f"{ours / theirs:.1f}"]
            rows.append([name, contract, *cells])
    print_table(["market", "contract", "to 1%", "ratio", "to 0.3%", "ratio"], rows)


def noise() -> None:
    """Each price is taken on the same paths, so only the fit's key and size change it."""
    members, asset = cases.members(), cases.asset()
    quotes = cases.WEIGHTS, cases.EXPIRIES, cases.STRIKES, cases.INDEX_VOLS
    fits: dict[str, Any] = {
        "local correlation": (
            lambda **x: ja.fit_local_correlation(members, *quotes, **x),
            cases.ON_INDEX,
        ),
        "leverage": (lambda **x: ja.fit_leverage(asset, cases.HESTON, 1.0, **x), cases.ON_ASSET),
    }
    rows = []
    for name, (fit, contracts) in fits.items():
        markets = [fit(key=jax.random.key(100 + i)).market for i in range(16)]
        finer = fit(key=KEY, paths=2**17, refinement=4).market
        for contract, (option, truth, _) in contracts.items():
            values = np.array([ja.price(option, x, key=KEY).value for x in markets])
            best = ja.price(option, finer, key=KEY)
            shares = values.std(ddof=1), abs(values.mean() - best.value), best.stderr
            cells = [f"{100 * x / truth:.3f}%" for x in shares]
            rows.append([name, contract, truth, f"{values.mean():.5g}", *cells])
    print_table(
        ["fit", "contract", "true price", "fitted", "noise", "steps", "price's error"], rows
    )


def coverage() -> None:
    """Each default price against the same market's with three times the steps and more paths."""
    wild = cases.HESTON | {"kappa": 1.0, "theta": 0.04, "xi": 1.0, "rho": -0.7}
    averages = {x: cases.ON_ASSET[x] for x in ["Asian put"]}
    markets = {
        "local correlation": (cases.index_fit().market, cases.ON_INDEX, 2**15),
        "leverage": (cases.leverage_fit().market, cases.ON_ASSET, 2**16),
        "leverage with `xi` at 1": (
            ja.fit_leverage(cases.asset(), wild, 1.0, key=KEY).market,
            averages,
            2**13,
        ),
    }
    rows = []
    for name, (market, contracts, points) in markets.items():
        finer, misses = ja.Simulation(ja.KPA(), ja.Sobol(None), points, 16, refinement=3), []
        for option, *_ in contracts.values():
            best = ja.price(option, market, finer, key=KEY)
            for seed in range(500, 516):
                found = ja.price(option, market, key=jax.random.key(seed))
                misses.append(abs(found.value - best.value) / np.hypot(found.stderr, best.stderr))
        rows.append(
            [name, len(misses), f"{np.mean(np.less(misses, 2.13)):.0%}", f"{max(misses):.1f}"]
        )
    print_table(["market", "prices", "within the 95% interval", "largest miss in errors"], rows)


def _basket(correlation: Any) -> ja.LocalVolatility:
    smiles = [ja.SSVI(x, -0.6, 0.8) for x in (0.2, 0.3, 0.4)]
    return ja.LocalVolatility([100.0] * 3, smiles, correlation, 0.04)


def _single(parameters: Any) -> ja.LocalVolatility:
    return ja.LocalVolatility(100.0, ja.SSVI(*parameters), rate=0.03)


PROBLEMS: dict[str, Any] = {
    "a correlation of three smiles": (_basket, 0.4, 0.1, [ja.AsianBasket(cases.MONTHS, 100)]),
    "three parameters of a smile": (
        _single,
        np.array([0.25, -0.5, 0.7]),
        np.array([0.2, -0.3, 0.5]),
        [ja.AsianBasket(cases.MONTHS[:n], x) for n in (6, 12) for x in (90, 100, 110)],
    ),
}


def _solve(problem: str, solver: str, quotes: np.ndarray) -> list[float]:
    make_market, truth, start, options = PROBLEMS[problem]

    def loss(x: Any) -> Any:
        values = [ja.price(option, make_market(x), key=KEY).value for option in options]
        return sum((value - quote) ** 2 for value, quote in zip(values, quotes, strict=True))

    search = optax.scale_by_backtracking_linesearch(20, store_grad=True)
    optimizer = optax.chain(optax.lbfgs(linesearch=None), search)

    @jax.jit
    def step(x: Any, state: Any) -> Any:
        value, slope = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(slope, state, x, value=value, grad=slope, value_fn=loss)
        return optax.apply_updates(x, updates), state

    def loop() -> Any:
        x = jax.numpy.asarray(np.float64(start))
        state = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), optimizer.init(x))
        while abs(x - truth).max() > 1e-3:
            x, state = step(x, state)
        return x

    run = {
        "loop": loop,
        "`calibrate`": lambda: (
            ja.calibrate(make_market, start, options, quotes, key=KEY).parameters
        ),
        "`implied_correlation`": lambda: ja.implied_correlation(
            options[0], make_market(start), quotes[0], key=KEY
        ),
    }[solver]
    found, seconds = zip(*(timed(run) for _ in range(2)), strict=True)
    assert abs(found[0] - truth).max() <= 1e-3
    return list(seconds)


def calibrate() -> None:
    """The loop is L-BFGS around `price`, and is stopped once it is within 0.001 of the answer."""
    rows = []
    for problem, (make_market, truth, _, options) in PROBLEMS.items():
        quotes = np.array([ja.price(x, make_market(truth), key=KEY).value for x in options])
        loop = in_fresh_process(_solve, problem, "loop", quotes)[0]
        for solver in ["`calibrate`", "`implied_correlation`"][: 1 + (len(options) == 1)]:
            ours = in_fresh_process(_solve, problem, solver, quotes)[0]
            cells = [
                x for a, b in zip(ours, loop, strict=True) for x in (duration(a), f"{a / b:.2f}")
            ]
            rows.append([problem, solver, *cells])
    print_table(
        ["unknown", "solver", "first call", "over the loop", "again", "over the loop"], rows
    )


if __name__ == "__main__":
    studies = {x.__name__: x for x in (leverage, index, prices, noise, coverage, calibrate)}
    for chosen in sys.argv[1:] or studies:
        studies[chosen]()
