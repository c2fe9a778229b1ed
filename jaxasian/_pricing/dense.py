"""Dense matrices and effective dimensions, for study. Pricing needs none of them."""

import bisect
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian import boomerang
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_array,
    enforce,
    finite,
    inspectable,
    require_dense,
    require_one_of,
    require_type,
    validity,
)
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import as_floats, running_sum
from jaxasian._constructions.construction import Construction
from jaxasian._contracts.asian_basket import AsianBasket
from jaxasian._contracts.payoff import Payment
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Arithmetic, Geometric
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import check_market, checked_payoff
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.view import View


@standard_modes()
def covariance(market: Market, times: Numbers) -> Array:
    """Compute the dense covariance matrix of the log prices of a lognormal market.

    For `N` sorted `times` in years and `M` assets it has shape `(N M, N M)`. It is ordered date by
    date, with all assets at the first date first. Past dates have no variance.

    Examples:
        >>> import jaxasian as ja
        >>> print(ja.covariance(ja.BlackScholes(100, 0.5), [1.0, 2.0]))
        [[0.25 0.25]
         [0.25 0.5 ]]
    """
    times = as_array("times", times, 1)
    check_market(market, times)
    require_dense(len(times) * market.assets, "covariance", "use jaxasian.boomerang's blocks")
    xp, values = inspectable(times)
    ordered = Check(xp.diff(values, prepend=values[0]) >= 0, "times", values, "give sorted times")
    enforce([finite("times", times), ordered])
    return _covariance(as_floats(market), times) * validity([ordered])


@jax.jit
def _covariance(market: Market, times: Array) -> Array:
    zero = jnp.zeros(())
    everything = Arithmetic(jnp.ones((len(times), market.assets)), zero)
    terms = Terms(times, everything, zero, zero, times[-1], digital=False)
    problem = _gaussian(terms, market)
    blocks, index = running_sum(problem.increments), jnp.arange(len(times))
    read = problem.readout.read
    dense = read(blocks[jnp.minimum(index[:, None], index)].transpose(0, 2, 1, 3))
    dense = read(dense.transpose(2, 3, 0, 1))[:, : market.assets, :, : market.assets]
    return dense.reshape(len(times) * market.assets, -1) * validity(
        [*market.checks(times[-1]), *market.contract_checks(terms)]
    )


@standard_modes()
def factor(option: Payment, market: Market, construction: Construction) -> Array:
    """Compute the dense matrix by which a construction turns normals into log prices.

        factor @ factor.T == covariance(market, option.times)

    It has shape `(N M, N M)`, and column `p` shows what normal `p` does to the path. The market
    must be lognormal.

    Examples:
        >>> import jaxasian as ja
        >>> print(ja.factor(ja.AsianBasket([1, 2], 100), ja.BlackScholes(100, 0.5), ja.Cholesky()))
        [[0.5 0. ]
         [0.5 0.5]]
    """
    require_type("construction", construction, Construction, "one such as LT()")
    require_type("option", option, Payment, "one payment, such as an AsianBasket")
    checked = checked_payoff(option, market)
    require_dense(len(option.times) * market.assets, "factor", "study fewer dates or assets")
    return _factor(*as_floats((checked, market)), construction)


@partial(jax.jit, static_argnums=2)
def _factor(option: Payment, market: Market, construction: Construction) -> Array:
    problem = _gaussian(option.terms(market.assets), market)
    blocks, size = boomerang.cholesky(problem.increments), problem.increments[..., 0].size
    rotation = construction.rotation(*jax.lax.stop_gradient((problem, blocks)))(jnp.eye(size))
    path = boomerang.factor_multiply(blocks, rotation.reshape(*blocks.shape[:2], size))
    future = problem.readout.read(path)[:, : market.assets].reshape(-1, size)
    past = len(option.times) * market.assets - len(future)
    valid = validity([*option.checks(), *market.checks(problem.times[-1])])
    return valid * jnp.pad(future, ((past, 0), (0, past)))


@standard_modes()
def effective_dimension(
    option: AsianBasket,
    market: Market,
    construction: Construction,
    *,
    share: float = 0.99,
    tail: str = "integrated",
) -> int:
    """Count the leading normals that it takes to explain a share of the average's variance.

    The fewer they are, the more a construction gains from Sobol points. The variances have closed
    forms. This function cannot be traced.

    Args:
        option: The contract.
        market: A lognormal market.
        construction: The construction whose normals are counted.
        share: The share of the variance to explain.
        tail: What happens to the later normals. They are `"integrated"` out, which gives the ANOVA
            truncation dimension, or `"frozen"` at 0, as in Cufaro Petroni and Sabino's table.

    Examples:
        >>> import jaxasian as ja
        >>> market = ja.BlackScholes(spot=100, vol=0.2)
        >>> option = ja.AsianBasket(times=[0.5, 1.0], strike=100)
        >>> [ja.effective_dimension(option, market, x) for x in (ja.Cholesky(), ja.LT())]
        [2, 1]
    """
    require_type("option", option, AsianBasket, "an AsianBasket, whose variance has a closed form")
    require_one_of("tail", tail, ("integrated", "frozen"))
    if not 0 < share <= 1:
        raise ValueError(f"share is {share}: give a fraction above 0 and at most 1, such as 0.99")
    loadings = np.asarray(factor(option, market, construction), np.float64)
    problem = _gaussian(
        checked_payoff(option, market).payments()[0][1].terms(market.assets), market
    )
    amounts = np.asarray(problem.exposures()[1], np.float64).ravel()
    loadings = loadings[-len(amounts) :, : problem.increments[..., 0].size]
    if isinstance(problem.underlying, Geometric):
        amounts, loadings = np.ones(1), np.ravel(problem.underlying.weights)[None] @ loadings

    def variance(count: int) -> float:
        kept, rest = loadings[:, :count], loadings[:, count:]
        means = amounts * np.exp(-(rest**2).sum(axis=1) / 2) if tail == "frozen" else amounts
        return float(means @ np.expm1(kept @ kept.T) @ means)

    wanted, most = (share - 1e-12) * variance(len(loadings.T)), 1
    while most < len(loadings.T) and variance(most) < wanted:
        most *= 4
    return bisect.bisect_left(range(min(most, len(loadings.T))), wanted, key=variance)


def _gaussian(terms: Terms, market: Market) -> Lognormal:
    problem = market.problem(terms, View())
    if not isinstance(problem, Lognormal) or market.has_offsets():
        raise ValueError(
            f"market is a {type(market).__name__}, whose log prices are not Gaussian: give a "
            "lognormal market"
        )
    return problem
