"""Programs written against release 0.4, whose files, exports and results are in `release_0_4`.

That release wrote `correlation_fit.toml` and `leverage_fit.toml` with `jaxasian fit`, `results.csv`
with `jaxasian book --greeks`, each trade's JSON file with `jaxasian price --json`, and
`phoenix_note.json` with `jaxasian note --json`. `COMMANDS` wrote the other tables.
`prices.export.gz` is `exported_prices`, as it serialized that in float64, and `results.json` is
what it returned for `CASES` with key 0.
"""

from pathlib import Path

import jax
import numpy as np
from stored.cases import by_field
from stored.cases_0_3 import TIMES, call, lognormal, skewed

import jaxasian as ja

FOLDER = Path(__file__).parent / "release_0_4"
TRADES = ("phoenix", "lookback", "rainbow")
COMMANDS = {
    "stress_results.csv": "scenarios book.csv --market market.toml --moves stress.csv",
    "history_results.csv": "scenarios book.csv --market market.toml --history history.csv",
    "explanation.csv": "explain book.csv --before market.toml --after next_day.toml",
    "hedge.csv": "hedge book.csv --market market.toml "
    "--with 'WTI Jun' --with 'WTI Jul' --with 'WTI Jul 75 put'",
}


def phoenix():
    terms = {"coupon": 0.02, "coupon_barrier": 0.8, "memory": True, "knock_in": 0.65}
    return ja.Autocallable(TIMES, [100, 90], 1.0, **terms)


def rainbow():
    return ja.PerformanceBasket(TIMES, initial=[100, 90], weights=[0.7, 0.3], ranked=True, cap=1.3)


def target_redemption():
    return ja.TargetRedemption(TIMES[:, None], strike=90, target=15, leverage=2)


def worst_of_barrier():
    terms = {"on": "worst", "weights": [1 / 100, 1 / 90], "rebate": 1, "rebate_at": "hit"}
    return ja.Barrier(call(), 0.7, "down-and-out", **terms)


def export_inputs():
    """Each market and each contract that release 0.3 did not have."""
    fitted = [ja.read_market(FOLDER / name) for name in ("phoenix.toml", "lookback.toml")]
    futures = ja.read_market(FOLDER / "market.toml")
    options = [phoenix(), rainbow(), target_redemption(), worst_of_barrier()]
    options += [ja.Lookback(TIMES, 95), futures.listed("WTI Jul", 78)]
    return options, [*fitted, futures]


def exported_prices(options, markets):
    key, method = jax.random.key(0), ja.Simulation(ja.Cholesky(), ja.Sobol(), 4096, 16)
    put = ja.AsianBasket([0.5, 1.0], 90, kind="put")
    pairs = [*((x, lognormal()) for x in options[:-1]), *((put, x) for x in markets[:-1])]
    flows = ja.cash_flows(options[0], lognormal(), method, key=key)
    return [
        *(ja.price(*pair, method, key=key) for pair in pairs),
        ja.price(options[-1], markets[-1], key=key),
        flows.life,
    ]


def sticky_delta(*arguments, key):
    return ja.delta(*arguments, key=key, sticky="strike")


def value_at_risk(*arguments, key):
    moves = np.linspace([-0.1, 0.05], [0.1, -0.08], 20)
    return ja.scenarios(*arguments, moves, key=key, quantities=[-100, 2000]).value_at_risk(0.9)


CASES = {
    "autocallable greeks": lambda: (ja.greeks, phoenix(), lognormal()),
    "fair coupon": lambda: (ja.fair_coupon, phoenix(), lognormal()),
    "fair participation": lambda: (ja.fair_participation, rainbow(), lognormal()),
    "target redemption deltas": lambda: (ja.delta, target_redemption(), lognormal()),
    "worst-of barrier": lambda: (ja.price, worst_of_barrier(), skewed()),
    "floating lookback": lambda: (ja.price, ja.Lookback.floating_strike(TIMES), lognormal()),
    "sticky deltas": lambda: (sticky_delta, call(), skewed()),
    "value at risk": lambda: (value_at_risk, [call(), phoenix()], lognormal()),
}


def run(name):
    """The values and errors of a case, by the name of each field."""
    function, *arguments = CASES[name]()
    return by_field(function(*arguments, key=jax.random.key(0)))
