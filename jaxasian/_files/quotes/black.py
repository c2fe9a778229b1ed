"""Black's formula on a forward of 1, in NumPy. A side is 1 for a call and -1 for a put."""

import numpy as np

_BISECTIONS = 42


def time_values(k: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Price the option that is out of the money at `k = log(strike / forward)`."""
    from scipy.special import ndtr  # Importing this would slow every start.

    sign, d = np.where(k < 0, -1, 1).astype(k.dtype), deviations / 2 - k / deviations
    return sign * (ndtr(sign * d) - np.exp(k) * ndtr(sign * (d - deviations)))


def intrinsic_values(k: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """What each option pays if the forward does not move."""
    return np.maximum(-sides * np.expm1(k), 0.0)


def option_prices(k: np.ndarray, sides: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Price calls and puts, in the money or out of it."""
    return intrinsic_values(k, sides) + time_values(k, deviations)


def implied_deviations(k: np.ndarray, sides: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Invert the formula. A price that no volatility gives becomes NaN."""
    values, found = prices - intrinsic_values(k, sides), np.full(len(k), np.nan)
    possible = (values > 1e-12) & (values < np.minimum(1, np.exp(k)))
    k, values = k[possible], values[possible]
    low, high = np.full((2, len(k)), [[1e-6], [20.0]])
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = np.where(time_values(k, middle) < values, (middle, high), (low, middle))
    found[possible] = middle
    return found


def log_strikes(deltas: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Find the `log(strike / forward)` that has each undiscounted forward delta.

    A put's delta is negative, and 0 stands for the forward itself.
    """
    from scipy.special import ndtri

    k = deviations * (deviations / 2 - np.sign(deltas) * ndtri(abs(deltas)))
    return np.where(deltas == 0, 0.0, k)
