"""The paper's uncorrelated at-the-money price in dense NumPy, sharing no code with the package.

It conditions on one direction like `Conditional`, but keeps all 2,500 dimensions and every loading.
The widened normals matter: without them the mean of a few replications is usually too high.
"""

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

STRIKE, RATE, FINAL, TAU = 100.0, 0.04, 0.09, 1.5
times, excess = np.arange(1, 251) / 250, np.linspace(0.1, 0.5, 10) - FINAL
earlier = np.minimum.outer(times, times)
covariance = (
    np.kron(earlier, FINAL**2 * np.eye(10))
    - np.kron(TAU * np.expm1(-earlier / TAU), np.diag(2 * FINAL * excess))
    - np.kron(TAU / 2 * np.expm1(-2 * earlier / TAU), np.diag(excess**2))
)
amounts = np.repeat(100 * np.exp(RATE * times), 10) / 2500
loadings = covariance @ amounts / np.sqrt(amounts @ covariance @ amounts)
residual = covariance - np.outer(loadings, loadings)
values, vectors = np.linalg.eigh(residual)
values = np.maximum(values[::-1], 0)
widening = 1 + 3 * values / values.sum()
factor = vectors[:, ::-1] * np.sqrt(values * widening)


def terms(weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    return weights * np.exp(np.multiply.outer(z, loadings) - loadings**2 / 2)


def crossing(weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    for _ in range(4):
        moved = terms(weights, z)
        z = z - (moved.sum(axis=-1) - STRIKE) / (moved @ loadings)
    return z


def beyond(weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    return (weights * ndtr(loadings - z[..., None])).sum(axis=-1) - STRIKE * ndtr(-z)


centre = crossing(amounts, crossing(amounts, np.zeros(())))
at_centre = terms(amounts, centre)
bend = stats.norm.pdf(centre) / (at_centre @ loadings) / 2
control_mean = beyond(amounts, centre) + bend * at_centre @ np.expm1(residual) @ at_centre


def replication(seed: int) -> float:
    normals = ndtri(stats.qmc.Sobol(2500, rng=seed).random(4096) + 2.0**-31)
    ratios = np.exp((np.log(widening).sum() - normals**2 @ (widening - 1)) / 2)
    growth = np.exp(normals @ factor.T - np.diag(residual) / 2)
    weights = amounts * growth
    control = beyond(weights, centre) + bend * (growth @ at_centre - STRIKE) ** 2
    missed = beyond(weights, crossing(weights, np.full(4096, centre))) - control
    return np.exp(-RATE) * (control_mean + np.mean(ratios * missed))


if __name__ == "__main__":
    prices = [replication(seed) for seed in range(24)]
    print(f"{np.mean(prices):.7f} ± {stats.sem(prices):.7f}")
