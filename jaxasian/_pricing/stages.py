"""The attempts that are made at a tolerance, from the cheapest to the most thorough."""

from typing import Any, NamedTuple

from jaxasian._base.checks import require_count
from jaxasian._contracts.contract import Terms
from jaxasian._contracts.padding import pad_dates, round_up
from jaxasian._contracts.underlyings import Arithmetic, Custom
from jaxasian._estimators.conditional.directions import MAX_DIRECT
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.method import Method
from jaxasian._estimators.simulation import Simulation
from jaxasian._estimators.sketch import quadrature, sampling
from jaxasian._markets.market import Market
from jaxasian._samplers.sampler import MAX_POINTS

_FIRST_POINTS, _FIRST_WHOLE_PATHS = 128, 512
"""The points that a tolerance starts from. With fewer, rare paths are missed too often."""
_DEFAULT_MAX_POINTS, _STEPPED_MAX_POINTS = 2**17, 2**21
"""A steep smile leaves so much noise that one asset may need the second. Assets share them."""
_REFINEMENTS, _FIRST_REFINEMENT = (1, 2, 4, 8), 0.5
"""The factors on a method's steps that are tried. By default they start from half the usual."""
_POINTS_AT_USUAL_STEPS = 2**15
"""Past this many points the steps are doubled, and again at each 16 times as many. That keeps them
in proportion to the sampling error, even where the estimate of their bias happens to vanish."""
_MONTH, _QUARTER, _YEAR = 24, 64, 256
"""Dates are padded to the daily fixings of these periods, and beyond them to powers of two."""


class Stage(NamedTuple):
    """One compiled program.

    Attributes:
        method: The method, with its steps and the points of one round.
        rounds: The most rounds to draw.
        last: Whether no other stage follows.
        exhaustive: Whether `rounds` is all that the user allows.
        shortcut: "sketch" or "quadrature" if one of those stands in for the method.
    """

    method: Method
    rounds: int = 1
    last: bool = True
    exhaustive: bool = True
    shortcut: str | None = None

    def needed(self, wanted: Any) -> Any:
        """Whether this stage should run, given the refinement that earlier ones have asked for."""
        return (wanted > 0) & ((wanted <= self.method.refinement) | self.last)

    def padded(self, terms: Terms, market: Market) -> Terms:
        """Pad a contract's dates to one of a few numbers, so that few programs are compiled."""
        if isinstance(terms.underlying, Custom):
            return terms
        dates, assets = terms.underlying.weights.shape
        if self.shortcut == "quadrature":
            sizes = [quadrature.MOST_FIXINGS] if assets == 1 else [dates]
        elif self.shortcut == "sketch":  # Its dates cost little, unless there are many assets.
            sizes = [_QUARTER] if assets > _MONTH else []
        elif market.takes_steps():
            sizes = [_MONTH // 2, _MONTH]
        elif isinstance(self.method, Conditional):
            sizes = [1, MAX_DIRECT // assets, _MONTH, _QUARTER]
        else:
            return terms  # Padding would change what a construction does.
        return pad_dates(
            terms, min([x for x in sizes if x >= dates] or [round_up(dates, _YEAR, 2)])
        )


def plan_stages(
    method: Method, market: Market, terms: Terms, max_points: int | None, *, by_default: bool
) -> list[Stage]:
    """Plan the attempts at a tolerance. A method that was chosen `by_default` may be changed."""
    if max_points is None:
        most = _STEPPED_MAX_POINTS // market.assets if market.takes_steps() else 0
        max_points = max(_DEFAULT_MAX_POINTS, most, method.points)
    require_count("max_points", max_points, 1)
    max_points = min(max_points, MAX_POINTS)
    if by_default:
        first = _FIRST_POINTS if isinstance(method, Conditional) else _FIRST_WHOLE_PATHS
        method = method.resized(points=min(first, _power_of_two_within(max_points)))
    if max_points < method.points:
        raise ValueError(f"max_points is {max_points}: give at least the method's {method.points}")
    rounds = _power_of_two_within(max_points // method.points)
    if market.takes_steps() and isinstance(method, Simulation):
        return _refinements(method, rounds, _FIRST_REFINEMENT if by_default else method.refinement)
    plan = [Stage(method, rounds)]
    if by_default and market.is_lognormal() and isinstance(terms.underlying, Arithmetic):
        if terms.underlying.weights.size <= quadrature.MOST_FIXINGS:
            plan.insert(0, Stage(method, last=False, shortcut="quadrature"))
        elif max_points >= sampling.POINTS * sampling.MOST_ROUNDS:
            plan.insert(0, sketch_stage(method))
    return plan


def sketch_stage(method: Method) -> Stage:
    """The stage that samples a sketch, with the replications of `method`."""
    return Stage(method, sampling.MOST_ROUNDS, last=False, exhaustive=False, shortcut="sketch")


def _refinements(method: Simulation, rounds: int, first: float) -> list[Stage]:
    plan = []
    for factor in _REFINEMENTS:
        finer, last = method.resized(refinement=factor * first), factor == _REFINEMENTS[-1]
        fitting = int(_POINTS_AT_USUAL_STEPS * finer.refinement**4) // method.points
        most = rounds if last else min(rounds, _power_of_two_within(max(1, fitting)))
        plan.append(Stage(finer, most, last, exhaustive=most == rounds))
    return plan


def _power_of_two_within(count: int) -> int:
    return 1 << (int(count).bit_length() - 1)
