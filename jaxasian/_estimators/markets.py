"""The method that suits a market, and the estimator of a job on it."""

import dataclasses
from functools import partial

from jax.sharding import Mesh

from jaxasian._constructions.kpa import KPA
from jaxasian._constructions.lt import LT
from jaxasian._contracts.padding import table_shape
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Arithmetic, Contingent, Custom, Geometric
from jaxasian._estimators import mixtures
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.fourier import Fourier
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Estimator, Method, Sample, on_devices
from jaxasian._estimators.profits import has_many_moves
from jaxasian._estimators.quantities import Malliavin, Quantity
from jaxasian._estimators.scaled_average import ScaledAverage
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets.market import Market
from jaxasian._markets.scenarios import Scenarios, gaussian_markets
from jaxasian._samplers.sobol import Sobol

REPLICATIONS = 16
"""By default all parts of a sum have this many, because it adds them up one by one."""
_COLUMNS = 12
"""Through a scheme each of LT's columns costs a gradient, and more than these gain nothing."""
_POINTS_FOR_ONE = 8192
"""A scheme's default points for one asset."""
_POINTS_FOR_SEVERAL = 2048
"""The noise of several assets partly cancels."""


def job_of(
    quantity: Quantity, method: Method | None, terms: Terms, market: Market, *, summed: bool = False
) -> Job:
    """Make the job of a payment. A forward needs no paths wherever the forwards determine it."""
    if terms.linear:
        known = market.same_forwards() is not None
        if not isinstance(terms.underlying, Arithmetic):
            known = isinstance(default_method(terms, market, quantity), Conditional)
        if known and not isinstance(quantity, Malliavin):
            count = method.replications if method else REPLICATIONS
            return Job(quantity, Conditional(replications=count), terms)
        terms = terms.contingent()
    return Job(quantity, method or default_method(terms, market, quantity, summed=summed), terms)


def default_method(
    terms: Terms, market: Market, quantity: Quantity, *, summed: bool = False
) -> Method:
    """Choose the best method for a quantity of a payment, which may be `summed` with others."""
    if has_fourier_formula(terms, market, quantity) and table_shape(terms)[1] == 1:
        return Fourier(replications=REPLICATIONS)
    scales = isinstance(terms.underlying, Arithmetic) and market.is_linear_in_spots()
    if scales and has_many_moves(quantity) and table_shape(terms) != (1, 1):  # That has a formula.
        return ScaledAverage(replications=REPLICATIONS)
    method = market.default_method(_is_weighted(terms, market, quantity))
    if isinstance(terms.underlying, Contingent) and isinstance(method, Simulation):
        # No one gradient suits LT, and the conditions keep every dimension in play.
        method = dataclasses.replace(method, construction=KPA(), sampler=Sobol(None))
    return method.resized(replications=REPLICATIONS) if summed else method


def has_fourier_formula(terms: Terms, market: Market, quantity: Quantity) -> bool:
    """Whether Fourier inversion prices a payment like this one, if it is on a single asset."""
    log_linear = isinstance(terms.underlying, Geometric) or len(terms.times) == 1
    return log_linear and market.has_laws() and _is_weighted(terms, market, quantity)


def _is_weighted(terms: Terms, market: Market, quantity: Quantity) -> bool:
    """Whether a method may treat it as a weighted average. Malliavin weights need whole paths."""
    general = Custom if market.is_multiplicative() else Custom | Geometric
    return not (isinstance(terms.underlying, general) or isinstance(quantity, Malliavin))


def best_method(market: Market, weighted: bool) -> Method:
    """Choose the best method for a `weighted` average, or else for any function of the path."""
    if market.takes_steps():
        points = _POINTS_FOR_SEVERAL if market.assets > 1 else _POINTS_FOR_ONE
        return Simulation(LT(_COLUMNS), Sobol(None), points, REPLICATIONS)
    lognormal = gaussian_markets(market)[0].is_lognormal()
    return Conditional() if weighted and lognormal else Simulation(LT(), Sobol())


def estimator(market: Market, job: Job, mesh: Mesh | None = None) -> Estimator:
    """Make the function that samples a job. Where it can, this does the work that draws share."""
    if mesh is not None:
        return partial(on_devices, mesh, type(market).replicate, (market, job))
    if not is_one_problem(market):
        return partial(market.replicate, job)
    return job.method.estimator(job.quantity, market.reading(job))


def is_one_problem(market: Market) -> bool:
    """Whether a market makes one problem of a payment, rather than adding up those of others."""
    return not isinstance(market, Scenarios) and type(market).replicate is Market.replicate


def replicate(market: Market, job: Job, draws: Draw) -> Sample:
    """Estimate the job's quantity once for each seed of `draws`, along the first axis."""
    if isinstance(market, Scenarios):
        return mixtures.replicate(market, job, draws)
    return job.quantity.replicate(job.method, market.reading(job), draws)
