"""One asset's backward equation in NumPy, under a local volatility and under Heston's dynamics.

There is no interest. Each function returns the price, its delta and its gamma at a spot of 100.
"""

import itertools

import numpy as np
from scipy import interpolate, linalg


def dupire(implied_vol):
    """The local volatility of a surface, both as functions of time and the log price over 100."""

    def local_vol(t, k):
        h = 1e-3 * (t**0.5 + abs(k))
        down, w, up = (t * implied_vol(t, k + x) ** 2 for x in (-h, 0, h))
        early, late = (x * t * implied_vol(x * t, k) ** 2 for x in (1 - 1e-4, 1 + 1e-4))
        slope, bend = (up - down) / (2 * h), (up - 2 * w + down) / h**2
        density = (1 - k * slope / (2 * w)) ** 2 - slope**2 * (1 / w + 0.25) / 4 + bend / 2
        return np.sqrt((late - early) / (2e-4 * t) / density)

    return local_vol


def _over_cells(function, x):
    """Average over each node's cell, so that a jump may lie anywhere."""
    shares = (np.arange(256)[:, None] + 0.5) / 256 - 0.5
    return function(100 * np.exp(x + np.gradient(x) * shares)).mean(axis=0)


def _differences(x):
    """The weights of a node's two neighbours in the first and in the second derivative."""
    left, right = np.diff(x)[:-1], np.diff(x)[1:]
    first = np.array([-right / left, left / right]) / (left + right)
    return first, 2 / np.array([left, right]) / (left + right)


def _in_the_spot(value, first, second):
    return np.array([value, first / 100, (second - first) / 100**2])


def local(local_vol, payoff, times, level=np.inf, steps=200):
    """Value a payoff at the last of the `times`, which is void above `level` at any of them."""
    scale = 0.3 * times[-1] ** 0.5
    x = scale / 20 * np.sinh(np.linspace(-6.4, 6.4, 1601))
    first, second = _differences(x)
    values = _over_cells(lambda s: payoff(s) * (s < level), x)
    for start, end in reversed(list(itertools.pairwise([0, *times]))):
        # Steps are short at both ends, and the first few are implicit, which damps a jump.
        edges = end - (end - start) * np.sin(np.linspace(0, np.pi / 2, steps + 1)) ** 2
        for count, (late, early) in enumerate(itertools.pairwise(edges)):
            vols, implicit = local_vol((late + early) / 2, x[1:-1]), 1.0 if count < 8 else 0.5
            below, above = (late - early) * vols**2 / 2 * (second - first)
            rises = np.diff(values)
            values[1:-1] += (1 - implicit) * (above * rises[1:] - below * rises[:-1])
            bands = np.zeros((3, len(x)))
            bands[0, 2:], bands[1, 1:-1], bands[2, :-2] = -above, above + below, -below
            values = linalg.solve_banded((1, 1), implicit * bands + [[0], [1], [0]], values)
        if start:
            values *= _over_cells(lambda s: s < level, x)
    spline = interpolate.CubicSpline(x, values)
    return _in_the_spot(*(spline(0, order) for order in range(3)))


def heston(payoff, times, level, v0, kappa, theta, xi, rho):
    """The same for a payoff that vanishes far below, by Fourier modes of the log price."""
    x, v = np.linspace(-3, 3, 1024, endpoint=False), 0.01 * np.sinh(np.linspace(0, 5.5, 61))
    slope, bend = np.zeros((2, len(v), len(v)))
    for matrix, (below, above) in zip((slope, bend), _differences(v), strict=True):
        rows = np.arange(1, len(v) - 1)
        matrix[rows, rows - 1], matrix[rows, rows + 1] = below, above
        matrix[rows, rows] = -below - above
    slope[[0, -1]] = np.gradient(np.eye(len(v)), v, axis=0, edge_order=2)[[0, -1]]
    u = 2j * np.pi * np.fft.rfftfreq(len(x), x[1] - x[0])
    z = u[:, None, None]
    drift = kappa * (theta - v[:, None]) + rho * xi * v[:, None] * z
    generator = np.diag(v) * (z * z - z) / 2 + drift * slope + xi**2 * v[:, None] / 2 * bend
    moves = {span: linalg.expm(span * generator) for span in set(np.diff(times, prepend=0))}

    values = np.outer(_over_cells(lambda s: payoff(s) * (s < level), x), np.ones(len(v)))
    for span in np.diff(times, prepend=0)[::-1]:
        modes = np.einsum("uab,ub->ua", moves[span], np.fft.rfft(values, axis=0))
        values = np.fft.irfft(modes, axis=0) * _over_cells(lambda s: s < level, x)[:, None]
    today = interpolate.CubicSpline(v, modes, axis=1)(v0)
    return _in_the_spot(*(np.fft.irfft(u**order * today)[len(x) // 2] for order in range(3)))
