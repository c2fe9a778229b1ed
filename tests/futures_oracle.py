"""Futures whose prices are sums of lognormal terms, in dense NumPy and SciPy."""

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr, ndtri

EXPONENTS = 0.4 * np.array([0, -1, 1, -2, 2, -3, -4, -5])


def driver_covariance(factors, times, expiries):
    """The covariance of the drivers of contracts with these expiries, each read at its time."""
    short, long, rate, rho = (
        factors[x] for x in ("short_vol", "long_vol", "mean_reversion", "correlation")
    )
    nodes, weights = np.polynomial.legendre.leggauss(24)
    ends = np.minimum.outer(times, times)[..., None]
    t = ends * (nodes + 1) / 2
    a, b = np.exp(-rate * (expiries[:, None, None] - t)), np.exp(-rate * (expiries[:, None] - t))
    mixed = rho * short * long * (a * (1 - b) + b * (1 - a))
    return (short**2 * a * b + mixed + long**2 * (1 - a) * (1 - b)) * ends / 2 @ weights


def documented_terms(curve, factors):
    """The shares, and the powers of the factors' own drivers, that a SmileCurve stands for."""
    expiries, vols = np.asarray(curve.expiries, float), np.asarray(curve.implied_vols, float)
    lives = expiries if curve.option_expiries is None else np.asarray(curve.option_expiries, float)
    scales = vols * np.sqrt(lives / np.diag(driver_covariance(factors, lives, expiries)))
    deviations = (vols * np.sqrt(expiries))[:, None]
    means = np.asarray(curve.smiles, float) * np.exp((deviations + EXPONENTS) ** 2 / 2)
    return means / means.sum(axis=1, keepdims=True), scales[:, None] * (1 + EXPONENTS / deviations)


def call_on_terms(amounts, loadings, strike):
    """The mean positive part of `amounts @ exp(c z - c^2 / 2) - strike`, for each row."""
    grid = np.linspace(-10, 10, 81)
    above = amounts @ np.exp(loadings[:, None] * (grid - loadings[:, None] / 2)) > strike
    path, cell = np.nonzero(above[:, 1:] != above[:, :-1])
    z, own = grid[cell] + 0.125, amounts[path]
    for _ in range(4):
        terms = own * np.exp(loadings * (z[:, None] - loadings / 2))
        z = np.clip(
            z - (terms.sum(axis=1) - strike) / (terms @ loadings), grid[cell], grid[cell + 1]
        )
    tails = (own * ndtr(loadings - z[:, None])).sum(axis=1) - strike * ndtr(-z)
    crossed = np.bincount(path, np.where(above[path, cell], -tails, tails), len(amounts))
    return above[:, 0] * (amounts.sum(axis=1) - strike) + crossed


def average_call(weights, shares, powers, covariance, strike, points=2**10):
    """A call on a sum of fixings with these terms, undiscounted, and its standard error.

    The first direction is integrated exactly, and the rest is sampled with a linear control.
    """
    gradient = weights * (shares * powers).sum(axis=1)
    first = covariance @ gradient / np.sqrt(gradient @ covariance @ gradient)
    rest = covariance - np.outer(first, first)
    values, vectors = np.linalg.eigh(rest)
    values = np.maximum(values[::-1], 1e-300)
    widening = 1 + 3 * values / values.sum()
    factor = vectors[:, ::-1] * np.sqrt(values * widening)
    amounts, loadings = (weights[:, None] * shares).ravel(), (powers * first[:, None]).ravel()
    bumps = 1e-6 * abs(amounts).sum() * np.eye(amounts.size)
    middle, *moved = call_on_terms(np.vstack([amounts, amounts + bumps]), loadings, strike)
    slopes = (np.array(moved) - middle) / bumps[0, 0]

    def replication(seed):
        normals = ndtri(stats.qmc.Sobol(len(first), rng=seed).random(points) + 2.0**-31)
        ratios = np.exp((np.log(widening).sum() - normals**2 @ (widening - 1)) / 2)
        logs = powers * ((normals @ factor.T)[..., None] - powers * np.diag(rest)[:, None] / 2)
        paths = amounts * np.exp(logs).reshape(points, -1)
        missed = call_on_terms(paths, loadings, strike) - middle - (paths - amounts) @ slopes
        return middle + np.mean(ratios * missed)

    prices = [replication(seed) for seed in range(16)]
    return np.mean(prices), stats.sem(prices)


def quotes_of(terms, prices, variances, lives, distances):
    """The contracts, strikes and implied volatilities of a model with pairs of share and power."""
    (shares, powers), rows = np.transpose(terms), []
    for i, (price, variance, life) in enumerate(zip(prices, variances, lives, strict=True)):
        for k in np.sqrt(variance) * np.asarray(distances):
            level = np.exp(k) - 1 + shares.sum()
            call = call_on_terms(shares[None], powers * np.sqrt(variance), level)[0]

            def miss(x, k=k, call=call):
                return ndtr(x / 2 - k / x) - np.exp(k) * ndtr(-x / 2 - k / x) - call

            rows.append((i, price * np.exp(k), optimize.brentq(miss, 1e-3, 5) / np.sqrt(life)))
    contracts, strikes, vols = np.transpose(rows)
    return contracts.astype(int), strikes, vols
