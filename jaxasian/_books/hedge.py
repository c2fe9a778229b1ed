"""The quantities of some instruments that best offset a position's deltas and vegas."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxasian._base.checks import Numbers
from jaxasian._base.labels import NamedList, split_items
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.notices import warn
from jaxasian._base.numerics import epsilon
from jaxasian._base.progress import Progress, counting
from jaxasian._books.book import price_book
from jaxasian._books.position import Holdings, as_book, check_arguments
from jaxasian._contracts.payoff import Payoff
from jaxasian._estimators.method import Method
from jaxasian._markets.listed import instrument
from jaxasian._markets.market import Market
from jaxasian._problems.view import View
from jaxasian._results.estimate import Estimate
from jaxasian._results.greeks import Greeks
from jaxasian._results.hedge import Hedge
from jaxasian._results.sums import Sum, weighted_sums

_SIGNIFICANT = 4.0
"""A risk within so many of its standard errors cannot be told from none."""

_NEGLIGIBLE = 1e-4
"""Nor is one worth naming that is less than this share of the largest that the position had."""


@standard_modes()
@expecting_non_finite()
def hedge(
    options: Iterable[Payoff] | Payoff,
    market: Market,
    instruments: Iterable[Payoff | str],
    *,
    key: Array,
    quantities: Numbers | None = None,
    method: Method | None = None,
    sticky: str | None = None,
    client: Any = None,
    progress: Progress = None,
) -> Hedge:
    """Find the quantities of some instruments that best offset a position's deltas and vegas.

    They leave the least sum of the squared profits from 1% on each spot and from one point on each
    volatility. It warns if the instruments cannot span the risk, and if one only repeats those
    before it, which then gets no quantity. The other arguments are those of `scenarios`.

    Args:
        instruments: Any contracts, in a list or by name. A string stands for the asset or the
            futures contract of that name, or like `"WTI Aug 80 put"` for a listed option.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes({"Brent": 80}, 0.3)
        >>> put, call = (ja.AsianBasket([1.0], 80, kind=x) for x in ("put", "call"))
        >>> result = ja.hedge([put], market, ["Brent", call], key=jax.random.key(0))
        >>> print(result.quantities.round(3))  # This is put-call parity.
        [ 1. -1.]
    """
    holdings = Holdings.read(as_book(options), quantities)
    check_arguments(market, method, key)
    tools = _read_instruments(instruments, market)
    choices = {"key": key, "greeks": True, "sticky": sticky, "client": client}
    with counting(progress, len(holdings.options) + len(tools), 1) as advance:
        units = price_book(tools, market, method, progress=advance, **choices)
        for place, why in units.errors.items():
            raise ValueError(f"instrument {tools.names[place]} cannot be priced: {why}")
        choices |= {"quantities": holdings.quantities, "progress": advance}
        book = price_book(holdings.options, market, method, **choices)
    before, each = book.total_greeks, units.greeks
    assert before is not None and each is not None
    spots = np.asarray(market.lognormal_spots(View()))
    risk, columns = _risks(before, spots), _risks(each, spots)
    kept, repeats = _independent(columns)
    amounts = _least_squares(risk, columns, kept)
    after = Greeks(
        **{x: _with(getattr(before, x), y, amounts.value) for x, y in vars(each).items()}
    )
    unspanned = _unspanned(risk, _risks(after, spots), before)
    repeated = {tools.names[i]: [tools.names[k] for k in others] for i, others in repeats.items()}
    result = Hedge(
        tools.names,
        amounts.value,
        amounts.stderr,
        before,
        after,
        spots,
        unspanned,
        repeated,
        book.errors,
    )
    for note in result.doubts():
        warn(note)
    return result


def _read_instruments(given: Any, market: Market) -> NamedList:
    given = [given] if isinstance(given, str | Payoff) else getattr(given, "options", given)
    items, names = split_items(given)
    if not items:
        raise ValueError("instruments is empty: give some contracts, or the names of some assets")
    names = names or tuple(x if isinstance(x, str) else i for i, x in enumerate(items))
    return NamedList((instrument(market, x) if isinstance(x, str) else x for x in items), names)


def _risks(greeks: Greeks, spots: np.ndarray) -> Estimate:
    """The profits from 1% on each spot and then from one point on each volatility, side by side."""
    parts = Sum.of(greeks.delta).times(spots / 100), Sum.of(greeks.vega).times(1 / 100)
    axis = np.ndim(greeks.delta.value) - 1
    return jax.tree.map(lambda *x: np.concatenate(x, axis), *parts).estimate()


def _independent(columns: Estimate) -> tuple[list[int], dict[int, list[int]]]:
    """The instruments that add a risk of their own, and those that each other one repeats."""
    values, errors = np.asarray(columns.value), np.asarray(columns.stderr)
    sizes, kept, repeats = np.linalg.norm(values, axis=1), list[int](), {}
    for place, value in enumerate(values):
        shares = _solve(values[kept], value)
        noise = np.linalg.norm(errors[place] + abs(shares) @ errors[kept])
        doubt = _SIGNIFICANT * noise + epsilon() ** 0.5 * sizes[place]
        if np.linalg.norm(value - shares @ values[kept]) > doubt:
            kept.append(place)
        else:
            repeats[place] = [
                x for x, share in zip(kept, shares, strict=True) if abs(share) * sizes[x] > doubt
            ]
    return kept, repeats


def _solve(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The multiples of some rows whose sum is nearest to a target, or to each of its columns."""
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)  # Instruments may be of any units.
    return (np.linalg.pinv(rows / sizes) / sizes.T).T @ target


def _least_squares(risk: Estimate, columns: Estimate, kept: list[int]) -> Estimate:
    """The quantities, with the errors that those of the Greeks give them to first order."""
    rows, amounts = np.asarray(columns.value)[kept], np.zeros(len(columns.value))
    inverse = np.zeros((len(amounts), rows.shape[1]))
    inverse[kept] = _solve(rows, np.eye(rows.shape[1]))
    amounts = -inverse @ risk.value
    left = Sum.of(risk).plus(Sum.of(columns).times(amounts[:, None]).total(0))
    errors = left.times(inverse).total(1).estimate().stderr
    # What cannot be offset also turns with the instruments' own errors.
    turned = abs(inverse @ inverse.T) @ (np.asarray(columns.stderr) @ abs(left.value))
    return Estimate(amounts + 0.0, errors + turned)  # type: ignore[arg-type]


def _with(position: Estimate, units: Estimate, amounts: Any) -> Estimate:
    """One Greek of the position together with these amounts of the instruments."""
    added = weighted_sums(units, amounts, np.zeros(len(amounts), int), 1)
    total = Sum.of(position).plus(Sum.of(added).total(0)).estimate()
    return jax.device_put(total).labelled(*map(position.labels, range(position.value.ndim)))


def _unspanned(before: Estimate, after: Estimate, greeks: Greeks) -> list[str]:
    names = [f"{x} {y}" for x in ("delta", "vega") for y in getattr(greeks, x).axis_names(0)]
    least = _SIGNIFICANT * after.stderr + _NEGLIGIBLE * abs(before.value).max()
    return [
        names[i]
        for i in np.argsort(-abs(after.value), kind="stable")
        if abs(after.value[i]) > least[i]
    ]
