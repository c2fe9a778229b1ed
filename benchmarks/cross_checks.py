"""How often `cross_check` raises a false alarm, what it resolves, and what `convergence` costs."""

import sys
from typing import Any

import jax
import numpy as np
from common import KEY, duration, in_fresh_process, print_table, timed

import jaxasian as ja

GREEKS = "delta", "gamma", "vega", "rho", "theta", "correlation"
TIMES, QUARTERS = [0.3, 0.7, 1.2], np.arange(1, 5) / 4
FEW_POINTS = ja.Simulation(ja.LT(), ja.Sobol(), 256, 32)
"""With few points the replications are furthest from normal, so false alarms are likeliest."""
TYPICAL = "Asian call", "digital", "autocallable", "Asian call under SSVI"


def cases() -> dict[str, tuple[Any, Any, int]]:
    """Contracts on two assets, with their markets and their numbers of keys."""
    lognormal = ja.BlackScholes([100, 90], [0.3, 0.2], 0.4, 0.03)
    smiles = ja.LocalVolatility([100, 90], [ja.SSVI(x, -0.6, 0.8) for x in (0.3, 0.2)], 0.4, 0.03)
    heston = ja.Heston([100, 90], 0.04, 2, 0.05, 0.5, -0.6, 0.4, 0.03)
    note = ja.Autocallable(QUARTERS, [100, 90], 1.0, coupon=0.02, knock_in=0.7)
    return {
        "Asian call": (ja.AsianBasket(TIMES, 95), lognormal, 100),
        "the same, far out of the money": (ja.AsianBasket(TIMES, 150), lognormal, 100),
        "digital": (ja.AsianBasket(TIMES, 95, kind="digital_call"), lognormal, 100),
        "autocallable": (note, lognormal, 5),
        "Asian call under SSVI": (ja.AsianBasket(QUARTERS, 95), smiles, 5),
        "Asian call under Heston": (ja.AsianBasket(QUARTERS, 95), heston, 5),
    }


def alarms(name: str) -> list[Any]:
    option, market, keys = cases()[name]
    checks = [
        ja.cross_check(option, market, key=key, greek=greek, simulation=FEW_POINTS)
        for greek in GREEKS
        for key in jax.random.split(jax.random.key(2028), keys)
    ]
    sizes = np.abs(np.concatenate([np.ravel(z) for x in checks for z in x.z.values()]))
    sizes = sizes[sizes > 0]
    failed = sum(not x.agrees for x in checks)
    return [name, len(checks), failed, f"{np.mean(sizes > 2.04):.1%}", f"{sizes.max():.1f}"]


def resolutions(name: str) -> list[str]:
    checks = (ja.cross_check(*cases()[name][:2], key=KEY, greek=x) for x in GREEKS)
    return [name, *(f"{100 * x.resolution:.2g}%" for x in checks)]


def study(points: list[int]) -> tuple[int, float, float]:
    """The programs that a study compiles, its first time and its second."""
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda x, *_, **__: events.append(x))
    option, market = ja.AsianBasket(np.arange(1, 13) / 12, 95), cases()["Asian call"][1]
    first, again = (
        timed(lambda: ja.convergence(option, market, key=KEY, points=points))[1] for _ in range(2)
    )
    return sum("backend_compile" in x for x in events), first, again


def costs() -> None:
    ten = [2**x for x in range(6, 16)]
    rows = []
    for name, points in ("2^15 points alone", ten[-1:]), ("ten sizes from 2^6 to 2^15", ten):
        programs, *seconds = in_fresh_process(study, points)[0]
        rows.append([name, programs, *map(duration, seconds)])
    print_table(["study of deltas", "programs", "first call", "second call"], rows)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["alarms", "resolutions", "costs"]
    if "alarms" in parts:
        header = ["contract", "checks", "false alarms", "z beyond the 95% limit", "largest z"]
        print_table(header, (in_fresh_process(alarms, x)[0] for x in cases()))
    if "resolutions" in parts:
        print_table(["contract", *GREEKS], (in_fresh_process(resolutions, x)[0] for x in TYPICAL))
    if "costs" in parts:
        costs()
