"""Heston's prices by other means than the package's: Riccati's equation solved numerically."""

import numpy as np
from scipy import integrate

MONTHLY = {"v0": 0.05, "kappa": 2.0, "theta": 0.07, "xi": 0.7, "rho": -0.7}
HARD = {"v0": 0.04, "kappa": 0.5, "theta": 0.04, "xi": 1.0, "rho": -0.9}


def log_moments(powers, times, weights, v0, kappa, theta, xi, rho):
    """Compute `log E[exp(power * sum(weights * log martingale))]` by an adaptive solver."""
    state, count = np.zeros(2 * len(powers), complex), len(powers)
    for span, tail in zip(np.diff(times, prepend=0)[::-1], np.cumsum(weights[::-1]), strict=True):

        def slope(_, x, z=powers * tail):
            b = x[count:]
            return np.append(b, z * (z - 1) / 2 + (rho * xi * z - kappa) * b + xi**2 * b**2 / 2)

        state = integrate.solve_ivp(slope, (0, span), state, "DOP853", rtol=1e-11, atol=1e-12).y[
            :, -1
        ]
    return kappa * theta * state[:count] + v0 * state[count:]


def put(forward, strike, times, weights, reach=300, **parameters):
    """Lewis's formula on the line where the power's real part is a half. It is undiscounted."""
    nodes, sizes = np.polynomial.legendre.leggauss(400)
    y, dy = reach * ((1 + nodes) / 2) ** 3, sizes * 1.5 * reach * ((1 + nodes) / 2) ** 2
    logs = log_moments(0.5 + 1j * y, times, weights, **parameters)
    terms = np.exp(logs - np.multiply.outer(np.log(strike / forward), 0.5 + 1j * y)).real / (
        y**2 + 0.25
    )
    return strike * (1 - terms @ dy / np.pi)


def random_parameters(rng):
    """Feller's condition fails for about two in three of these, often by far."""
    v0, theta = rng.uniform(0.1, 0.5, 2) ** 2
    kappa, xi = np.exp(rng.uniform(np.log([0.2, 0.2]), np.log([6, 1.5])))
    return {"v0": v0, "kappa": kappa, "theta": theta, "xi": xi, "rho": rng.uniform(-0.95, 0.5)}
