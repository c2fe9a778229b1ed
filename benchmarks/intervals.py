"""How often the 95% interval holds the true price, over 400 keys.

The true price is the same method on 128 times the points. Since that would share any bias, it is
also compared with plain simulation, which shares neither the integration nor the controls.
"""

import jax
import numpy as np
from common import KEY, Case, paper, print_table

import jaxasian as ja


def three_asset_spread() -> Case:
    """Deelstra et al.'s, where nearly all that the controls miss sits in rare paths."""
    correlation = [[1, 0.7, 0.8], [0.7, 1, 0.3], [0.8, 0.3, 1]]
    market = ja.BlackScholes([25, 50, 100], [0.25, 0.3, 0.35], correlation, 0.05)
    return ja.AsianBasket(np.arange(336, 366) / 365, 10, weights=[-1, -1, 1]), market


def cases() -> dict[str, Case]:
    option, market = paper()
    volatile = ja.BlackScholes(market.spot, np.linspace(0.5, 0.9, 10), 0.4, 0.04)
    return {
        "paper, correlation 0.4": paper(),
        "paper, correlation 0": paper(0.0),
        "three-asset spread": three_asset_spread(),
        "floating strike": (ja.AsianBasket.floating_strike(option.times), market),
        "put at 70": paper(strike=70, kind="put"),
        "digital": paper(0.0, kind="digital_call"),
        "ten years at 50% to 90%": (ja.AsianBasket(10 * option.times, 100), volatile),
    }


def study(case: Case) -> list[str]:
    truth = ja.price(*case, ja.Conditional(2**16), key=KEY)
    plain = ja.price(*case, ja.Simulation(ja.LT(), ja.Sobol(), replications=16), key=KEY)
    keys = list(jax.random.split(jax.random.key(1), 400))

    def run(atol: float | None) -> tuple[str, float]:
        results = [ja.price(*case, key=key, atol=atol) for key in keys]
        held = [low <= truth.value <= high for low, high in map(ja.Estimate.interval, results)]
        return f"{np.mean(held):.1%}", float(np.median([result.stderr for result in results]))

    fixed, stderr = run(None)
    # A tolerance near the default's error leaves the stopping rule real decisions to take.
    return [
        f"{truth.value:.7g}",
        f"{stderr:.1e}",
        fixed,
        run(1e3 * stderr)[0],
        run(3 * stderr)[0],
        f"{(plain.value - truth.value) / np.hypot(plain.stderr, truth.stderr):+.1f}",
    ]


if __name__ == "__main__":
    header = ["contract", "price", "stderr", "default", "loose `atol`", "tight `atol`", "z, plain"]
    print_table(header, [[name, *study(case)] for name, case in cases().items()])
