"""The errors of several estimators at several numbers of points."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxasian._base.checks import require_count, require_one_of, require_type
from jaxasian._base.modes import standard_modes
from jaxasian._base.progress import progress_line
from jaxasian._constructions.construction import Construction
from jaxasian._contracts.payoff import Payoff
from jaxasian._estimators.greeks import FIELDS
from jaxasian._estimators.quantities import Malliavin
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets.market import Market
from jaxasian._markets.sticky import sticking
from jaxasian._pricing.estimators import (
    REPLICATIONS,
    Candidate,
    Subject,
    compile_together,
    require_concrete,
    timed,
)
from jaxasian._pricing.routes import Size
from jaxasian._results.convergence import Convergence
from jaxasian._samplers.sampler import MAX_POINTS, Sampler

_POINTS = 64, 128, 256, 512, 1024, 2048, 4096
_LARGEST_ROUND = 256
"""Larger rounds are hardly quicker, so studies that start from more points keep this size."""


@standard_modes()
def convergence(
    option: Payoff,
    market: Market,
    *,
    key: Array,
    greek: str = "delta",
    points: Sequence[int] | None = None,
    replications: int = REPLICATIONS,
    estimators: Sequence[str | Malliavin] | None = None,
    constructions: Sequence[Construction] | None = None,
    samplers: Sequence[Sampler] | None = None,
    sticky: str | None = None,
    progress: bool | None = None,
) -> Convergence:
    """Estimate a Greek by each estimator of `cross_check` at each number of points, and time it.

    The number of points is an argument of each estimator's program, so more sizes compile nothing.

    Args:
        option: The contract.
        market: The market.
        key: A JAX random key, which all estimators and sizes share.
        greek: A Greek that `cross_check` takes, or `"price"`.
        points: The sizes, as powers of two. By default they run from 64 to 4,096.
        replications: The number of independent repeats at each size, whose scatter gives the error.
        estimators: The names of the estimators to keep, such as `"pathwise"`. For deltas they may
            also be Malliavin weights of any width, such as `Malliavin(4)`.
        constructions: Constructions to compare, such as `[PCA(), LT()]`.
        samplers: Samplers to compare, such as `[MonteCarlo(), Sobol()]`. Each estimator then runs
            with each construction and each sampler, except the one that the library reports.
        sticky: What stays put when a spot moves, as in `delta`.
        progress: Whether to show a line of progress. By default there is one on a terminal.

    Examples:
        >>> import jax, jaxasian as ja
        >>> option, market = ja.AsianBasket([0.5, 1.0], 100), ja.BlackScholes(100, 0.3)
        >>> samplers, key = [ja.MonteCarlo(), ja.Sobol()], jax.random.key(0)
        >>> study = ja.convergence(option, market, key=key, greek="price", samplers=samplers)
        >>> print([f"{study.rates[f'simulation, {x}']:.1f}" for x in ("MonteCarlo", "Sobol")])
        ['0.5', '0.9']
    """
    require_one_of("greek", greek, ("price", *FIELDS))
    require_count("replications", replications, 2, ", since their scatter is the error")
    require_concrete("convergence", option, market, key)
    sizes, market = _read_points(points), sticking(market, sticky)
    subject = Subject.of(greek, option, market)
    methods = _methods(subject.default_simulation(), constructions, samplers)
    candidates = _chosen(subject, subject.reported(), estimators)
    for label, method in methods.items():
        own = _chosen(subject, subject.independent(method), estimators)
        candidates |= {name + label: candidate for name, candidate in own.items()}

    def call(candidate: Candidate, count: int) -> Any:
        size = Size(count, replications, min(sizes[0], _LARGEST_ROUND), sizes[-1])
        return partial(candidate.run, option, market, key, size)

    estimates, seconds = {}, {}
    with progress_line(progress) as show:
        show(f"compiling the estimators of {greek}")
        compile_together(call(x, sizes[0]) for x in candidates.values())
        for name, candidate in candidates.items():
            show(f"estimating {greek} at each size: {name}")
            # A program's first run takes a little longer, which matters least at the largest size.
            found, times = zip(*(timed(call(candidate, x)) for x in reversed(sizes)), strict=True)
            estimates[name], seconds[name] = list(found[::-1]), np.array(times[::-1])
    left_out = subject.left_out() if estimators is None else {}
    return Convergence(greek, np.array(sizes), estimates, seconds, left_out)


def _read_points(points: Any) -> list[int]:
    sizes = np.unique(np.asarray(_POINTS if points is None else points))
    if not np.isin(sizes, 2 ** np.arange(1, MAX_POINTS.bit_length())).all() or not sizes.size:
        raise ValueError(f"points is {points!r:.80}: give powers of two from 2 to 2^30")
    return list(map(int, sizes))


def _methods(usual: Simulation, constructions: Any, samplers: Any) -> dict[str, Simulation]:
    """Make each combination, under what its estimators' names are to end in."""
    parts = (
        _labelled("constructions", constructions, Construction, usual.construction),
        _labelled("samplers", samplers, Sampler, usual.sampler),
    )
    return {
        first + second: Simulation(construction, sampler)
        for (first, construction), (second, sampler) in itertools.product(*parts)
    }


def _labelled(name: str, given: Any, kind: type, usual: Any) -> list[tuple[str, Any]]:
    if given is None:
        return [("", usual)]
    for choice in (given := _as_list(name, given)):
        require_type(f"an entry of {name}", choice, kind, f"one such as {usual}")
    kinds = [type(x).__name__ for x in given]
    return [(f", {y if kinds.count(y) == 1 else x}", x) for x, y in zip(given, kinds, strict=True)]


def _as_list(name: str, given: Any) -> list[Any]:
    require_type(name, given, list | tuple, "a list")
    if not given:
        raise ValueError(f"{name} is empty: give at least one, or leave it out")
    return list(given)


def _chosen(
    subject: Subject, candidates: dict[str, Candidate], wanted: Any
) -> dict[str, Candidate]:
    """Keep the candidates that are `wanted`, with Malliavin weights of any width."""
    if wanted is None:
        return candidates
    chosen = {}
    for entry in _as_list("estimators", wanted):
        name = "Malliavin localized" if isinstance(entry, Malliavin) else entry
        subject.require_applies(name)
        if isinstance(entry, Malliavin) and subject.greek != "delta":
            raise ValueError(f"{entry} estimates only deltas: give 'Malliavin localized' instead")
        if name in candidates and isinstance(entry, Malliavin) and entry.localization is not None:
            chosen[f"Malliavin of width {entry.localization:g}"] = candidates[name]._replace(
                quantity=entry
            )
        elif name in candidates:
            chosen[name] = candidates[name]
    return chosen
