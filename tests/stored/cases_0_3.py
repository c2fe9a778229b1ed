"""Programs written against release 0.3, whose files, exports and results are in `release_0_3`.

That release wrote `heston_fit.toml` and `wti_fit.toml` with `jaxasian fit`, `results.csv` with
`jaxasian book --greeks`, and each JSON file with `jaxasian price --json`. `prices.export.gz` is
`exported_prices`, as it serialized that in float64.
"""

import jax
import numpy as np

import jaxasian as ja

TIMES = np.array([0.3, 0.7, 1.2])
TRADES = ("heston", "collar")


def export_inputs():
    """Each market and each contract that release 0.2 did not have."""
    curve = ja.FuturesCurve([0.5, 2, 3], [101, 98, 97], short_vol=0.4, implied_vols=[0.4] * 3)
    smiles = ja.SmileCurve(**vars(curve), smiles=np.eye(8)[[0, 0, 0]])
    swap = ja.AsianBasket(TIMES, 95, kind="forward")
    options = [
        ja.AsianBasket(TIMES, 95, average="geometric"),
        ja.Strip([swap, ja.AsianBasket(TIMES, 95, kind="put")], [1, -2]),
        ja.Barrier(ja.AsianBasket(TIMES, 95), 130, "up-and-out", rebate=1),
    ]
    heston = ja.Heston(100, 0.05, 2, 0.07, 0.7, -0.7)
    return options, [heston, ja.Futures(smiles, nearby=2), ja.BlackScholes(100, 0.3)]


def exported_prices(options, markets):
    return [ja.price(*x, key=jax.random.key(0)) for x in zip(options, markets, strict=True)]
