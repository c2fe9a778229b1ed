"""Fitting Heston's parameters to the implied volatilities of European options."""

from jaxasian._base.checks import Numbers
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._calibration.heston_objective import HestonObjective
from jaxasian._calibration.one_asset import fit_one_asset, with_forwards
from jaxasian._results.heston_fit import HestonFit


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
    found.explanation("fit_heston")
    fields = found.fields(quotes)
    return HestonFit(found.model._asdict(), **fields, dividends=quotes.get("dividends"))
