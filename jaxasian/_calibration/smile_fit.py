"""Fitting a local volatility to the implied volatilities of European options."""

from functools import partial

import jax
import numpy as np

from jaxasian._base.checks import Numbers
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.pytree import assemble
from jaxasian._calibration import robust_fit
from jaxasian._calibration.dupire_objective import DupireObjective
from jaxasian._calibration.one_asset import fit_one_asset, with_forwards
from jaxasian._results.smile_fit import SmileFit
from jaxasian._smiles.spline_smile import FailedSmile


@standard_modes()
def fit_smile(
    expiries: Numbers,
    strikes: Numbers,
    implied_vols: Numbers,
    forwards: Numbers,
    *,
    weights: Numbers | None = None,
    spreads: Numbers | None = None,
    progress: bool | None = None,
) -> SmileFit:
    """Fit a smile with no arbitrage to the implied volatilities of `Q` European options.

    Placeholders, stale quotes and wings at one tick are set aside, and the result names them. The
    rest are fitted by least squares, as closely as their noise and their spreads warrant. What is
    fitted is a smooth and positive local volatility, so quotes with a small arbitrage get the
    nearest surface without one. Beyond the quoted strikes the local volatility levels off, and
    beyond the last expiry it stays as it is. The result can be differentiated once in the quotes,
    so that `jax.grad` of a price gives its vega to each of them.

    A fit that fails gives a warning, and no market accepts its smile. Under `jit` the smile is NaN.

    Args:
        expiries: Each quote's expiry in years, of shape `(Q,)`. Quotes may come in any order, and
            expiries may have different strikes. This argument alone cannot be traced.
        strikes: Each quote's strike.
        implied_vols: Each quote's Black volatility, so 0.2 for 20%.
        forwards: The forward at each quote's expiry, or one number for all. It may also be a market
            of the one asset. The smile then acts on the price less that market's cash dividends.
        weights: Each quote's relative weight, by default 1. A weight of 0 leaves it out of the fit.
        spreads: Each quote's ask less its bid, in volatility. A wide market counts for less.
        progress: Whether to show each step on standard error. By default they are shown on a
            terminal.

    Examples:
        >>> import jaxasian as ja
        >>> fit = ja.fit_smile([1, 1, 1], [80, 100, 120], [0.24, 0.2, 0.18], forwards=100)
        >>> print(fit.converged, f"{fit.smile.implied_vol(1.0, 0.0):.3f}")
        True 0.200
    """
    given = {"expiries": expiries, "strikes": strikes, "implied_vols": implied_vols}
    given |= {"forwards": forwards, "weights": weights, "spreads": spreads}
    return fit_vectors(with_forwards(given), progress)


@standard_modes()
@expecting_non_finite()
def fit_vectors(given: dict[str, Numbers], progress: bool | None) -> SmileFit:
    """Fit the arguments of `fit_smile` by name, and any `dividends` as a `SmileFit` has them."""
    found, quotes = fit_one_asset(DupireObjective.of, given, progress)
    periods = len(np.unique(np.asarray(quotes["expiries"])))
    smile = jax.tree.map(partial(robust_fit.first, periods), found.model)
    if why := found.explanation("fit_smile"):
        smile = assemble(FailedSmile, **vars(smile), explanation=why)
    return SmileFit(smile, **found.fields(quotes), dividends=quotes.get("dividends"))
