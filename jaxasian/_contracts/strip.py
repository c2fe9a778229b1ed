"""One contract that is a sum of others."""

import dataclasses
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxasian._base.checks import Check, Numbers, as_array, as_labelled, finite, require_type
from jaxasian._base.labels import matching_order, meaningful, split_items
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import is_traced, record, static
from jaxasian._contracts.asian_basket import AsianBasket
from jaxasian._contracts.dates import as_day, year_fractions
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.periods import (
    PaidFixings,
    PastPrices,
    PeriodNames,
    business_days_later,
    cut_term,
)
from jaxasian._contracts.schedules import schedule

_CONTRACTS = "a list or a dictionary of contracts, such as AsianBaskets"


@record
class Strip(Payoff):
    """The sum of any contracts, each with its own payment time: a strip, a swap or a collar.

    It has one price and one error bar, and a tolerance applies to the whole. `price_book` takes a
    strip in place of its list of trades, and then shows the results by period.

    Args:
        options: The contracts, which may be strips too, in a list or by name.
        quantities: The units of each, by default 1. A negative one is sold.
        names: The names of the contracts, if `options` is a list.

    Examples:
        >>> import jax, jaxasian as ja
        >>> legs = [ja.AsianBasket([1.0], k, kind=x) for k, x in ((90, "put"), (115, "call"))]
        >>> collar, market = ja.Strip(legs, [1, -1]), ja.BlackScholes(100, 0.2)
        >>> print(f"{ja.price(collar, market, key=jax.random.key(0)).value:.2f}")
        0.53
    """

    options: Any
    quantities: Numbers = None
    _: dataclasses.KW_ONLY
    names: Any = static(default=None)

    @standard_modes()
    def __post_init__(self) -> None:
        require_type("options", self.options, Collection, _CONTRACTS)
        options, names = split_items(self.options)
        for index, option in enumerate(options or [None]):
            require_type(f"options[{index}]", option, Payoff, _CONTRACTS)
        names = meaningful(names) or self.names
        names = names if isinstance(names, tuple | None) else tuple(names)
        given = as_labelled("quantities", 1.0 if self.quantities is None else self.quantities, 0, 1)
        values = given.take(matching_order("quantities", given.labels(0), "options", names), 0)[0]
        for name, shape in ("quantities", np.shape(values)), ("names", (len(names or options),)):
            if shape not in ((), (len(options),)):
                raise ValueError(f"{name} has {shape[0]} entries: give one for each of the options")
        values = (jnp if is_traced(values) else np).broadcast_to(values, (len(options),))
        vars(self).update(options=tuple(options), names=names)
        vars(self).update(quantities=as_array("quantities", values))
        self.run_checks()

    @classmethod
    @standard_modes()
    def periods(
        cls,
        start: Any,
        end: Any = None,
        *,
        strike: Numbers,
        valuation_date: Any,
        every: str = "month",
        quantities: Numbers = 1.0,
        fixings: Any = None,
        payment_lag: int = 0,
        frequency: str = "daily",
        holidays: Any = (),
        day_count: str = "Act/365F",
        **terms: Any,
    ) -> "Strip":
        """Cut a term into calendar months or quarters, with an `AsianBasket` on each.

        Periods that have begun take their past fixings. Those that have been paid drop out, but a
        `Barrier` around the strip still sees their fixings.

        Args:
            start: A date, or a period such as `"2027-03"`, `"Q1-27"` or `"Cal-27"`.
            end: The same for the end of the term. By default it is the end of `start`.
            strike: One strike, or one for each period of the term.
            valuation_date: The date from which times are counted.
            every: `"month"`, `"quarter"` or `"year"`.
            quantities: The units of each period of the term, or one number for all.
            fixings: Past prices by date, as a pandas Series or frame or a dictionary.
            payment_lag: The business days from a period's last fixing to its payment.
            frequency: The fixings within a period, as for `schedule`.
            holidays: Dates or names of exchanges, as for `business_days`.
            day_count: How dates become times, as for `year_fractions`.
            **terms: The `kind`, `weights` and `average` of each `AsianBasket`.

        Examples:
            >>> import jaxasian as ja
            >>> terms = dict(strike=80, kind="forward", valuation_date="2027-01-01")
            >>> ja.Strip.periods("Cal-27", every="quarter", fixings={}, **terms).names
            ('2027-Q1', '2027-Q2', '2027-Q3', '2027-Q4')
        """
        spans, today = cut_term(start, end, every), as_day("valuation_date", valuation_date)
        columns, first_day = [], min(spans.values())[0]
        for name, given in ("strike", strike), ("quantities", quantities):
            if (values := as_array(name, given, 0, 1)).shape not in ((), (len(spans),)):
                raise ValueError(f"{name} has {len(values)} entries for {len(spans)} periods")
            xp: Any = jnp if is_traced(values) else np
            columns.append(xp.broadcast_to(values, (len(spans),)))
        options, held, over = {}, [], []
        history = PastPrices.read(fixings if np.datetime64(first_day) <= today else None)
        for (name, span), level, quantity in zip(spans.items(), *columns, strict=True):
            dates = schedule(span[0], span[1], frequency, holidays=holidays)
            if (paid := business_days_later(dates[-1], payment_lag, holidays)) >= today:
                days = np.append(dates, paid)
                times = year_fractions(days, today, day_count=day_count, holidays=holidays)
                past = {"fixings": history.on(dates, today), "payment_time": times[-1]}
                options[name] = AsianBasket(times[:-1], level, **terms, **past)
                held.append(quantity)
            else:
                over.append(dates)
        if not options:
            raise ValueError(f"every period up to {span[1]} has been paid by {today}")
        strip = cls(options, held)
        if over:
            dates = np.concatenate(over)
            times = year_fractions(dates, today, day_count=day_count, holidays=holidays)
            vars(strip).update(names=PeriodNames(strip.names))
            strip.names.paid = PaidFixings.of(dates, times, history)
        return strip

    def checks(self) -> Iterator[Check]:
        yield finite("quantities", self.quantities)

    def payments(self) -> Sequence[tuple[Numbers, Payoff]]:
        quantities = self.quantities if is_traced(self.quantities) else np.asarray(self.quantities)
        return list(zip(quantities, self.options, strict=True))
