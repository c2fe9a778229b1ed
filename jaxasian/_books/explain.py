"""Why a position's value has changed from one day to another."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxasian._base.checks import Numbers
from jaxasian._base.labels import listed
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.notices import warn
from jaxasian._base.progress import Progress, counting
from jaxasian._books.days import Day, Matches, quantities_by_day, read_elapsed, time_between
from jaxasian._books.new_fixings import read_fixings
from jaxasian._books.position import check_arguments
from jaxasian._books.versions import Ageing, Versions
from jaxasian._books.waterfall import PASSES, Changes, Markets, Waterfall
from jaxasian._estimators.method import Method
from jaxasian._markets.next_day import require_same_assets
from jaxasian._markets.sticky import sticking
from jaxasian._results.estimate import Estimate
from jaxasian._results.explanation import CAUSES, Explanation
from jaxasian._results.sums import Sum


@standard_modes()
@expecting_non_finite()
def explain(
    before: Any,
    after: Any,
    *,
    key: Array,
    quantities: Numbers | None = None,
    elapsed: float | None = None,
    fixings: Any = None,
    method: Method | None = None,
    sticky: str | None = None,
    client: Any = None,
    progress: Progress = None,
) -> Explanation:
    """Split the change in a position's value between two days by its causes.

    The earlier day's trades are valued again after each cause in turn: time, new fixings, cash
    paid, spots, volatilities, rates and correlations. Deltas and gammas stand for the move of the
    spots, and what they miss of it is unexplained. Last come the trades that came, went or changed.
    The page docs/risk.md defines each part. The last four arguments are those of `scenarios`.

    Args:
        before: The earlier day, as `Trades` or as a pair of options and a market.
        after: The later day, whose times count from that day. Trades are matched by name, and
            without names by their order and their terms.
        key: A JAX random key.
        quantities: The units held on both days, or a pair with those of each day. By default they
            are those of the `Trades`, or 1.
        elapsed: The years between the days. By default it follows from the valuation dates, or else
            from how far the trades' dates have drawn nearer.
        fixings: Prices between the days that `after` no longer holds, since their trade has been
            paid, as a row for each time in a dictionary or a frame. `Trades` have their own.

    Examples:
        >>> import jax, jaxasian as ja
        >>> def day(life, spot):
        ...     return [ja.AsianBasket([life], 80, kind="forward")], ja.BlackScholes(spot, 0.2)
        >>> result = ja.explain(day(1.0, 80), day(0.99, 83), key=jax.random.key(0))
        >>> print(f"{result.total.value:.2f} {result.by_cause['delta'].value:.2f}")
        3.00 3.00
    """
    held = quantities_by_day(quantities)
    first, last = days = list(map(Day.read, ("before", "after"), (before, after), held))
    for day in days:
        check_arguments(day.market, method, key)
    require_same_assets(first.market, last.market)
    sticking(first.market, sticky)
    matches = Matches.of(first.holdings, last.holdings)
    history = [] if fixings is None else [read_fixings(fixings, last.market)]
    if hasattr(after, "since") and (known := after.since(before)):
        elapsed, history = known[0] if elapsed is None else elapsed, [*history, known[1]]
    if elapsed is None:
        elapsed = time_between(first.holdings, last.holdings, matches)
    elapsed = read_elapsed(elapsed)
    markets = Markets.between(first.market, last.market, elapsed)
    trades, errors = _follow(Ageing(first.market, last.market, elapsed, history), days, matches)
    with counting(progress, len(trades), PASSES) as advance:
        waterfall = Waterfall(trades, errors, method, key, client, advance)
        changes = waterfall.changes(markets, sticky)
    names = matches.names or range(len(trades))
    if guesses := [
        name
        for name, trade, change in zip(names, trades, changes.causes["fixings"].value, strict=True)
        if trade.guessed and change
    ]:
        warn(
            f"trade {listed(guesses)} had fixings between the two days that are not known, so the "
            "later day's prices stand in for them: give fixings"
        )
    old, new = (
        np.array([0.0 if x[i] is None else day.holdings.quantities[x[i]] for x in matches.places])
        for i, day in enumerate(days)
    )
    return _added_up(changes, old, new, waterfall.errors, matches, first, elapsed)


def _follow(
    ageing: Ageing, days: list[Day], matches: Matches
) -> tuple[list[Versions], dict[int, str]]:
    """The versions of each trade, which are empty for one that has failed, and the failures."""
    trades, errors = [], {}
    for number, places in enumerate(matches.places):
        options = (
            None if i is None else _held(day.holdings.options[i])
            for day, i in zip(days, places, strict=True)
        )
        try:
            trades.append(ageing.versions(*options))
        except ValueError as error:
            trades.append(ageing.versions(None, None))
            errors[number] = str(error)
    return trades, errors


def _held(option: Any) -> Any:
    return ValueError("the trade is None: give a contract") if option is None else option


def _added_up(
    changes: Changes,
    held: np.ndarray,
    now_held: np.ndarray,
    errors: dict[int, str],
    matches: Matches,
    first: Day,
    elapsed: float,
) -> Explanation:
    parts = {name: x.times(held) for name, x in changes.causes.items()}
    amended = changes.after.less(changes.carried).times(now_held)
    parts["trades"] = amended.plus(changes.carried.times(now_held - held))
    totals = (
        changes.after.less(changes.before).times(held).plus(changes.after.times(now_held - held))
    )
    profits = changes.carried.less(changes.before).times(held).less(parts["cash"])
    failed = np.isin(np.arange(len(held)), list(errors))

    def in_total(table: Sum) -> Estimate:
        return jax.device_put(jax.tree.map(lambda x: x[~failed], table).total(0).estimate())

    def by_trade(table: Sum) -> Estimate:
        blanked = (np.where(failed, np.nan, x.T).T for x in table[:3])
        return jax.device_put(Sum(*blanked, table.failures).estimate()).labelled(matches.names)  # type: ignore[call-arg]

    return Explanation(
        total=in_total(totals),
        profit=in_total(profits),
        by_cause={name: in_total(parts[name]) for name in CAUSES},
        by_trade={name: by_trade(parts[name]) for name in CAUSES} | {"total": by_trade(totals)},
        by_spot=in_total(changes.by_spot.times(held[:, None])).labelled(first.market.labels().spot),
        elapsed=elapsed,
        errors=dict(sorted(errors.items())),
    )
