"""How often the 95% interval holds the true price, over 400 keys.

The true price is the same method on 128 times the points. Since that would share any bias, it is
also compared with plain simulation, which shares neither the integration nor the controls.

The Greeks are studied on two assets, where quadrature gives the truth. `--greeks` runs them alone.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import KEY, Case, paper, print_table
from jax.scipy.special import ndtr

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


TWO_ASSETS = {
    "basket": ((0.3, 0.2), 0.4, (0.5, 0.5), 100),
    "spread": ((0.3, 0.2), 0.4, (1, -1), 5),
    "spread that touches the strike": ((0.25, 0.5), 0.98, (1, -0.45), 54),
    "the same at correlation 0.999": ((0.25, 0.5), 0.999, (1, -0.45), 55.5),
    "basket at correlation -0.95": ((0.3, 0.4), -0.95, (0.5, 0.5), 92),
}


def by_quadrature(vols: Any, correlation: float, weights: Any, strike: float, kind: str) -> Any:
    """The first asset's delta, gamma and vega for one year, on spots of 100.

    Given the second asset, the first is lognormal and the price is Black's. The mean over the
    second is by the trapezoidal rule, and the derivatives are JAX's of that formula.
    """
    x = np.linspace(-9, 9, 200_001)
    density = np.exp(-(x**2) / 2)
    needed = strike - 100 * weights[1] * np.exp(vols[1] * x - vols[1] ** 2 / 2)

    def value(spot: float, vol: float) -> jax.Array:
        forward = weights[0] * spot * jnp.exp(correlation * vol * (x - correlation * vol / 2))
        deviation = vol * np.sqrt(1 - correlation**2)
        d = jnp.log(forward / np.maximum(needed, 1e-100)) / deviation - deviation / 2
        payoff = ndtr(d) if kind != "call" else forward * ndtr(d + deviation) - needed * ndtr(d)
        return payoff @ density / density.sum()

    delta = jax.grad(value)
    return np.array([f(100.0, vols[0]) for f in (delta, jax.grad(delta), jax.grad(value, 1))])


def study_greeks(
    vols: Any, correlation: float, weights: Any, strike: float, kind: str
) -> list[str]:
    option = ja.AsianBasket([1.0], strike, weights=weights, kind=kind)
    market = ja.BlackScholes([100, 100], vols, correlation)
    truth, held = by_quadrature(vols, correlation, weights, strike, kind), []
    for key in jax.random.split(jax.random.key(1), 200):
        result = ja.greeks(option, market, key=key)
        ends = [
            [np.ravel(end)[0] for end in x.interval()]
            for x in (result.delta, result.gamma, result.vega)
        ]
        held.append([low <= true <= high for (low, high), true in zip(ends, truth, strict=True)])
    return [f"{share:.1%}" for share in np.mean(held, axis=0)]


if __name__ == "__main__":
    if "--greeks" not in sys.argv:
        header = [
            "contract",
            "price",
            "stderr",
            "default",
            "loose `atol`",
            "tight `atol`",
            "z, plain",
        ]
        print_table(header, [[name, *study(case)] for name, case in cases().items()])
    rows = [
        [name, *study_greeks(*case, "call"), *study_greeks(*case, "digital_call")]
        for name, case in TWO_ASSETS.items()
    ]
    print_table(
        ["contract", "call: delta", "gamma", "vega", "digital: delta", "gamma", "vega"], rows
    )
