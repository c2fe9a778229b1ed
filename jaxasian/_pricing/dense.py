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
from jaxasian._base.numerics import running_sum
from jaxasian._constructions.construction import Construction
from jaxasian._contracts.contracts import AsianBasket, Option
from jaxasian._contracts.underlyings import Geometric
from jaxasian._markets.black_scholes import BlackScholes, View
from jaxasian._pricing.arguments import as_floats, check_market, checked_option
from jaxasian._problems.problem import reduce

_ONE_SCENARIO = "a BlackScholes market; a Mixture is not Gaussian, so study one of its markets"


@standard_modes()
def covariance(market: BlackScholes, times: Numbers) -> Array:
    """The `(N M, N M)` covariance of the log prices, date by date; past dates have none."""
    require_type("market", market, BlackScholes, _ONE_SCENARIO)
    times = as_array("times", times, 1)
    require_dense(len(times) * market.assets, "covariance", "use jaxasian.boomerang's blocks")
    xp, values = inspectable(times)
    ordered = Check(xp.diff(values, prepend=values[0]) >= 0, "times", values, "give sorted times")
    enforce([finite("times", times), ordered])
    check_market(market, times)
    return _covariance(as_floats(market), times) * validity([ordered])


@jax.jit
def _covariance(market: BlackScholes, times: Array) -> Array:
    blocks, index = running_sum(market._increments(times, View())), jnp.arange(len(times))
    dense = blocks[jnp.minimum(index[:, None], index)].transpose(0, 2, 1, 3)
    return dense.reshape(len(times) * market.assets, -1) * validity(market.checks(times[-1]))


@standard_modes()
def factor(option: Option, market: BlackScholes, construction: Construction) -> Array:
    """The `(N M, N M)` matrix from normals to log prices; `factor @ factor.T` is the covariance."""
    require_type("market", market, BlackScholes, _ONE_SCENARIO)
    require_type("construction", construction, Construction, "one such as LT()")
    option = checked_option(option, market)
    require_dense(len(option.times) * market.assets, "factor", "study fewer dates or assets")
    return _factor(*as_floats((option, market)), construction)


@partial(jax.jit, static_argnums=2)
def _factor(option: Option, market: BlackScholes, construction: Construction) -> Array:
    problem = reduce(option.terms(market.assets), market, View())
    blocks, size = boomerang.cholesky(problem.increments), problem.forwards.size
    rotation = construction.rotation(*jax.lax.stop_gradient((problem, blocks)))(jnp.eye(size))
    future = boomerang.factor_multiply(blocks, rotation.reshape(*blocks.shape[:2], size))
    past = len(option.times) * market.assets - size
    valid = validity([*option.checks(), *market.checks(problem.times[-1])])
    return valid * jnp.pad(future.reshape(size, size), ((past, 0), (0, past)))


@standard_modes()
def effective_dimension(
    option: AsianBasket,
    market: BlackScholes,
    construction: Construction,
    *,
    share: float = 0.99,
    tail: str = "integrated",
) -> int:
    """How many leading normals explain `share` of the variance of the average.

    The later normals are `"integrated"` out, which is the ANOVA truncation dimension, or
    `"frozen"` at 0, as in the paper's table. Both have closed forms. This cannot be traced.
    """
    require_type("option", option, AsianBasket, "an AsianBasket, whose variance has a closed form")
    require_one_of("tail", tail, ("integrated", "frozen"))
    if not 0 < share <= 1:
        raise ValueError(f"share is {share}: give a fraction above 0 and at most 1, such as 0.99")
    loadings = np.asarray(factor(option, market, construction), np.float64)
    problem = reduce(checked_option(option, market).terms(market.assets), market, View())
    amounts = np.asarray(problem.exposures()[1], np.float64).ravel()
    loadings = loadings[-len(amounts) :, : len(amounts)]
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
