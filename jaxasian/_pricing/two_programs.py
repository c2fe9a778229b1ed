"""A quicker first call, for a stage whose set-up is most of its code and little of its work.

The set-up is compiled without optimization, while the sampling is traced and compiled beside it.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jax import Array

from jaxasian._base.compilation import UNOPTIMIZED, compiled, in_this_mode, is_untransformed
from jaxasian._contracts.terms import Terms
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method
from jaxasian._estimators.quantities import Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import as_floats
from jaxasian._pricing.driver import Attempt, Prepared, attempt
from jaxasian._pricing.stages import Stage
from jaxasian._samplers.sampler import seeds_from


def in_two_programs(stage: Stage, inputs: tuple[Quantity, Terms, Market], key: Array) -> Attempt:
    """Run a stage without a tolerance, on concrete inputs that have been checked."""
    fixed: dict[str, Any] = {"method": stage.method, "stage": stage}
    if not is_untransformed():
        return _sample(_set_up(*inputs, **fixed), key, **fixed)
    shapes = _set_up.lower(*inputs, **fixed).out_info
    with ThreadPoolExecutor(1) as pool:
        prepared = pool.submit(in_this_mode(_set_up), *inputs, **fixed)
        _sample.lower(shapes, key, **fixed).compile()
    return _sample(prepared.result(), key, **fixed)


@compiled("stage", options=UNOPTIMIZED)
def _set_up(
    quantity: Quantity,
    terms: Terms,
    market: Market,
    *,
    method: Method,
    stage: Stage,
    cpu_only: bool,
) -> Prepared:
    return Prepared.of(stage, Job(quantity, method, as_floats(terms)), as_floats(market))


@compiled("stage")
def _sample(
    prepared: Prepared, key: Array, *, method: Method, stage: Stage, cpu_only: bool
) -> Attempt:
    return attempt(stage, prepared, Draw(seeds_from(key, method.replications), cpu_only=cpu_only))
