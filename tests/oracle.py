"""Independent prices: closed forms and dense NumPy, sharing no code with the package."""

import itertools

import numpy as np
from scipy import integrate, linalg, optimize, stats
from scipy.special import ndtr, ndtri


def black(forward, strike, variance, kind="call"):
    """The undiscounted price on a lognormal."""
    sign = 1 if kind.endswith("call") else -1
    d = np.log(forward / strike) / np.sqrt(variance) - np.sqrt(variance) / 2
    if kind.startswith("digital"):
        return ndtr(sign * d)
    return sign * (forward * ndtr(sign * (d + np.sqrt(variance))) - strike * ndtr(sign * d))


def correlations(correlation, assets):
    return np.where(np.eye(assets), 1.0, correlation)


def integrals(function, times, breaks=()):
    """Adaptive quadrature from 0 to each time."""
    return np.array(
        [
            integrate.quad_vec(function, 0, t, epsabs=1e-14, epsrel=1e-13, points=list(breaks))[0]
            for t in times
        ]
    )


def boomerang(blocks):
    index = np.arange(len(blocks))
    return np.block([[blocks[min(j, k)] for k in index] for j in index])


def moments(
    times, spot=(100, 90), vol=(0.3, 0.2), correlation=0.4, rate=0.03, dividend=(0.01, 0.02)
):
    """The flat forwards and dense covariance of a market of constants."""
    times = np.asarray(times, float)
    forwards = np.asarray(spot) * np.exp((rate - np.asarray(dividend)) * times[:, None])
    block = np.outer(vol, vol) * correlations(correlation, len(spot))
    return forwards.ravel(), np.kron(np.minimum.outer(times, times), block)


def by_quadrature(amounts, covariance, strike, kind="call", order=7):
    """Gauss-Hermite over all but one direction, along which the sum must increase."""
    loadings = covariance @ amounts / np.sqrt(amounts @ covariance @ amounts)
    assert (amounts * loadings >= 0).all()
    values, vectors = np.linalg.eigh(covariance - np.outer(loadings, loadings))
    rest = (vectors * np.sqrt(np.maximum(values, 0)))[:, 1:]
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.array(list(itertools.product(range(order), repeat=rest.shape[1])))
    terms = amounts * np.exp(nodes[grid] @ rest.T - (rest**2).sum(axis=1) / 2)
    z = np.zeros(len(grid))
    for _ in range(12):
        moved = terms * np.exp(np.outer(z, loadings) - loadings**2 / 2)
        z -= (moved.sum(axis=1) - strike) / (moved @ loadings)
    sign = 1 if kind.endswith("call") else -1
    payoff = ndtr(-sign * z)
    if not kind.startswith("digital"):
        payoff = sign * (
            (terms * ndtr(sign * (loadings - z[:, None]))).sum(axis=1) - strike * payoff
        )
    return (weights[grid] / weights.sum()).prod(axis=1) @ payoff


def on_one_factor(amounts, loadings, strike, kind="call"):
    """The exact price when one normal drives everything, and the number of crossings."""
    sign = 1 if kind.endswith("call") else -1

    def excess(z):
        return sign * (np.exp(np.multiply.outer(z, loadings) - loadings**2 / 2) @ amounts - strike)

    grid = np.linspace(-14, 14, 28000)
    cells = np.flatnonzero(np.diff(excess(grid) > 0))
    edges = [-14, *(optimize.brentq(excess, grid[i], grid[i + 1], xtol=1e-14) for i in cells), 14]
    total = 0.0
    for low, high in itertools.pairwise(edges):
        if excess((low + high) / 2) > 0:
            chance = ndtr(high) - ndtr(low)
            shares = amounts @ (ndtr(high - loadings) - ndtr(low - loadings))
            total += chance if kind.startswith("digital") else sign * (shares - strike * chance)
    return total, len(cells)


def two_asset_digital(amounts, deviations, correlation, strike):
    """The chance that two lognormal legs exceed the strike: the first, long, given the second."""
    x = np.linspace(-9, 9, 40001)
    first, second = deviations
    needed = (strike - amounts[1] * np.exp(second * x - second**2 / 2)) / amounts[0]
    distance = first * correlation * x - first**2 / 2 - np.log(np.maximum(needed, 1e-300))
    density = np.exp(-(x**2) / 2)
    return density @ ndtr(distance / (first * np.sqrt(1 - correlation**2))) / density.sum()


def by_simulation(payoff, forwards, covariance, points=2**15):
    """The mean of `payoff(prices)` over SciPy's Sobol points, and five of its errors."""
    values, vectors = linalg.eigh(covariance)
    factor = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
    means = []
    for seed in range(16):
        uniforms = stats.qmc.Sobol(len(forwards), rng=seed).random(points) + 2.0**-31
        prices = forwards * np.exp(ndtri(uniforms) @ factor.T - np.diag(covariance) / 2)
        means.append(payoff(prices).mean(axis=0))
    return np.mean(means, axis=0), 5 * np.std(means, axis=0, ddof=1) / 4


def slope(function, step=1e-3):
    """The derivative at 0, by a five-point difference."""
    near, far = (function(k * step) - function(-k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def greeks(price, assets=2, *, step=1e-3):
    """Every Greek of `price(spot, vol, correlation, rate, dividend, time)`, all shifts from 0."""
    unit, zero = np.eye(assets), np.zeros(assets)

    def at(spot=zero, vol=zero, correlation=0.0, rate=0.0, dividend=zero, time=0.0):
        return price(spot, vol, correlation, rate, dividend, time)

    def per_asset(name, size=step):
        return np.array([slope(lambda h, e=e: at(**{name: h * e}), size) for e in unit])

    def bend(e):
        return slope(lambda h: slope(lambda k: at(spot=(h + k) * e), 0.1), 0.1)

    own = np.array([bend(e) for e in unit])
    cross = (bend(unit.sum(axis=0)) - own.sum()) / 2 if assets == 2 else 0.0
    return {
        "price": at(),
        "delta": per_asset("spot", 0.1),
        "gamma": np.diag(own) + cross * (1 - unit),
        "vega": per_asset("vol"),
        "correlation": slope(lambda h: at(correlation=h), step) * (1 - unit),
        "rho": slope(lambda h: at(rate=h), step),
        "dividend": per_asset("dividend"),
        "theta": slope(lambda h: at(time=h), step),
    }
