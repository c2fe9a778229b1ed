"""The paper's estimator beside SciPy, and the set-up time of each construction."""

import jax
import numpy as np
import peers
from common import KEY, duration, in_fresh_process, paper, print_table, timed, warm
from scipy import linalg

import jaxasian as ja

METHOD = ja.Simulation(ja.LT(), ja.Sobol())


def run_once() -> None:
    ja.price(*paper(), METHOD, key=KEY).value.block_until_ready()


def prices() -> None:
    case = paper()
    basket = peers.Basket.of(*case)
    means, slow = timed(lambda: peers.scipy_sobol(basket, 8192))
    (fast,) = warm(lambda: ja.price(*case, METHOD, key=KEY), repeats=3)
    error, memory = ja.price(*case, METHOD, key=KEY).stderr, in_fresh_process(run_once)[1]
    rows = [
        ["SciPy Sobol, dense PCA", duration(slow), f"{means.std(ddof=1) / 10**0.5:.1e}", "", ""],
        [
            "`LT` + `Sobol`",
            duration(fast),
            f"{error:.1e}",
            f"{slow / fast:.1f}",
            f"{memory:.2f} GB",
        ],
    ]
    print_table(["10 x 8192 paths", "time", "stderr", "times faster", "memory"], rows)


def set_ups() -> None:
    @jax.jit
    def set_up(option: ja.AsianBasket, market: ja.BlackScholes, method: ja.Simulation) -> object:
        return method.prepare(market.problem(option.terms(market.assets), ja.extend.View()))

    case, names = paper(), ["PCA", "LT", "KPA", "Cholesky"]
    methods = [ja.Simulation(getattr(ja, name)(), ja.Sobol()) for name in names]
    seconds = warm(*(lambda m=m: set_up(*case, m) for m in methods), repeats=3)
    rows = [
        [f"`{n}`", duration(s), f"{seconds[0] / s:.0f}"]
        for n, s in zip(names, seconds, strict=True)
    ]
    print_table(["set-up", "time", "times faster than `PCA`"], rows)


def routes_to_pca() -> None:
    """The paper decomposes the tridiagonal inverse instead of the covariance."""
    option, market = paper()
    dense = np.array(ja.covariance(market, option.times))
    inverse = np.linalg.inv(dense)
    bands = np.array([np.pad(np.diag(inverse, -k), (0, k)) for k in range(2 * market.assets)])
    routes = {
        "covariance, dense": lambda: jax.numpy.linalg.eigh(dense),
        "inverse, dense": lambda: jax.numpy.linalg.eigh(inverse),
        "inverse, banded (SciPy; cannot be traced)": lambda: linalg.eig_banded(bands, lower=True),
    }
    rows = zip(routes, map(duration, warm(*routes.values(), repeats=1)), strict=True)
    print_table(["eigenvectors of", "time"], list(rows))


if __name__ == "__main__":
    prices()
    set_ups()
    routes_to_pca()
