"""Fitting Heston's parameters to the implied volatilities of European options."""

import itertools

import numpy as np

from jaxasian._base.checks import Numbers
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.notices import warn
from jaxasian._base.pytree import is_traced
from jaxasian._calibration.heston_objective import HestonObjective
from jaxasian._calibration.one_asset import fit_one_asset, with_forwards
from jaxasian._dynamics.heston_law import Parameters
from jaxasian._results.heston_fit import HestonFit
from jaxasian._results.verdicts import Reason

_POOR = 0.05
"""A fit is poor if its mean miss is this share of the volatility. A usual one misses by 2%."""
_UNFIXED = 1.0
"""A parameter is not fixed if its logarithm, or `arctanh(rho)`, has this standard error."""


@standard_modes()
def fit_heston(
    expiries: Numbers,
    strikes: Numbers,
    implied_vols: Numbers,
    forwards: Numbers,
    *,
    weights: Numbers | None = None,
    spreads: Numbers | None = None,
    progress: bool | None = None,
) -> HestonFit:
    """Fit Heston's five parameters to the implied volatilities of European options on one asset.

    The arguments are those of `fit_smile`, and bad quotes are set aside in the same way. The rest
    are fitted by least squares in volatility, from a start that the quotes suggest. The result can
    be differentiated once in the quotes, so that `jax.grad` of a price gives its vega to each.

    A fit that fails gives a warning, and has `converged` false. Under `jit` its parameters are NaN.
    A poor fit gives a warning too, and so do parameters that the quotes do not fix.

    Examples:
        >>> import jaxasian as ja
        >>> vols = [0.26, 0.2, 0.17, 0.245, 0.21, 0.185]
        >>> fit = ja.fit_heston([0.5] * 3 + [2] * 3, [80, 100, 120] * 2, vols, forwards=100)
        >>> market = ja.Heston(100, **fit.parameters)
        >>> print(fit.converged, market.rho < 0)
        True True
    """
    given = {"expiries": expiries, "strikes": strikes, "implied_vols": implied_vols}
    given |= {"forwards": forwards, "weights": weights, "spreads": spreads}
    return fit_heston_vectors(with_forwards(given), progress)


@standard_modes()
@expecting_non_finite()
def fit_heston_vectors(given: dict[str, Numbers], progress: bool | None) -> HestonFit:
    """Fit the arguments of `fit_heston` by name, and any `dividends` as a `HestonFit` has them."""
    found, quotes = fit_one_asset(HestonObjective.of, given, progress)
    failed, fields = found.explanation("fit_heston"), found.fields(quotes)
    fit = HestonFit(found.model._asdict(), **fields, dividends=quotes.get("dividends"))
    if not (failed or is_traced(fit)):
        _warn_if_poor(fit, np.asarray(found.uncertainty))
    return fit


def _warn_if_poor(fit: HestonFit, uncertainty: np.ndarray) -> None:
    kept = np.asarray(fit.reason_codes) == Reason.KEPT
    miss, vol = (abs(np.asarray(x))[kept].mean() for x in (fit.residuals, fit.implied_vols))
    if miss > _POOR * vol:
        warn(
            f"fit_heston misses the quotes by {100 * miss:.1f} points of volatility on average: "
            "five parameters cannot match them, so leave out the shortest expiries and the far "
            "wings, or use fit_smile"
        )
    names = itertools.compress(Parameters._fields, uncertainty > _UNFIXED)
    if unfixed := ", ".join(f"{x} ({float(fit.parameters[x]):.3g})" for x in names):
        warn(
            f"fit_heston: the quotes do not fix {unfixed}, so other values fit them as well and "
            "price other contracts differently: give quotes at more expiries and strikes"
        )
