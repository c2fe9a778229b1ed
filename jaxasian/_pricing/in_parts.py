"""Shared paths outside any transformation, as three programs rather than one.

The set-up is most of the code and little of the work, so it is compiled without optimization while
the sampling is compiled beside it. A CPU then runs the replications on all its cores.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxasian._base.compilation import UNOPTIMIZED, compiled, in_this_mode
from jaxasian._contracts.terms import Terms
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method
from jaxasian._estimators.quantities import Quantity
from jaxasian._estimators.shared.estimator import SharedPlan
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import as_floats
from jaxasian._pricing.driver import Attempt, Prepared, summarized
from jaxasian._pricing.stages import SharedStage
from jaxasian._samplers.sampler import seeds_from


def in_parts(stage: SharedStage, inputs: tuple[Quantity, Terms, Market], key: Array) -> Attempt:
    """Run a stage without a tolerance on a CPU, on concrete inputs that have been checked."""
    method = stage.method
    seeds = np.asarray(seeds_from(key, method.replications))[:, None]
    shapes = _set_up.lower(*inputs, method=method).out_info
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        setting_up = pool.submit(in_this_mode(_set_up), *inputs, method=method)
        _means.lower(shapes.inputs, seeds[0], method=method).compile()
        prepared = setting_up.result()
        means = partial(_means, prepared.inputs, method=method)
        rows = pool.map(in_this_mode(lambda seed: jax.device_get(means(seed))), seeds)
    joined = jax.tree.map(lambda *x: np.concatenate(x), *rows)
    return _finish(prepared, joined, method=method), np.zeros(())  # type: ignore[return-value]


@compiled(options=UNOPTIMIZED)
def _set_up(quantity: Quantity, terms: Terms, market: Market, *, method: Method) -> Prepared:
    job = Job(quantity, method, as_floats(terms))
    return Prepared.of(SharedStage(method), job, as_floats(market))


@compiled()
def _means(plan: SharedPlan, seeds: Array, *, method: Method) -> dict[str, Array]:
    return plan.means(Draw(seeds), np.ones(1, bool))


@compiled(options=UNOPTIMIZED)
def _finish(prepared: Prepared, means: dict[str, Array], *, method: Method) -> Any:
    sample = jax.tree.map(lambda x: x[0], prepared.inputs.finished(1, means))
    return summarized(prepared.quadrature, 1.0, sample)
