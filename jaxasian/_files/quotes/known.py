"""What the caller says about a file of quotes, and about the asset that they are on."""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base.checks import require_type
from jaxasian._base.spelling import Dialect
from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._files.quotes.early_exercise import Dividends
from jaxasian._files.quotes.spellings import instant
from jaxasian._files.renaming import Renaming

ByExpiry = Callable[[np.ndarray], np.ndarray]


class Known(NamedTuple):
    """What the caller knows of the asset. Each part is optional.

    Attributes:
        spot: The price today.
        forwards: A function from expiries to forwards.
        discounts: A function from expiries to discount factors.
        carry: The rate at which a spot in the file grows, which also stands in for the rate.
        dividends: A function from expiries to the value then of cash dividends still to come.
        curve: The futures contracts that the quotes are on.
        cash: The cash dividends themselves.
    """

    spot: float | None = None
    forwards: ByExpiry | None = None
    discounts: ByExpiry | None = None
    carry: float = 0.0
    dividends: ByExpiry | None = None
    curve: FuturesCurve | None = None
    cash: Dividends = Dividends()

    @property
    def shift(self) -> float:
        """What is added to strikes and forwards before Black's formula applies."""
        return 0.0 if self.curve is None else float(self.curve.displacement)


class Told(NamedTuple):
    """How the caller has said to read the file, in the arguments of these names of `read_quotes`.

    The `expiry` is text, as a cell would hold it.
    """

    columns: Renaming
    expiry: str | None
    expiry_time: datetime.time | None
    american: bool

    @classmethod
    def read(
        cls, columns: Any = None, expiry: Any = None, expiry_time: Any = None, american: Any = False
    ) -> "Told":
        """Check the arguments."""
        require_type("american", american, bool | np.bool_, "True or False")
        if not isinstance(expiry_time, datetime.time | None):
            stamp = instant(f"2000-01-01 {expiry_time}", Dialect())
            if not isinstance(stamp, datetime.datetime):
                raise ValueError(f"expiry_time is {expiry_time!r}: give one such as '08:00 UTC'")
            expiry_time = stamp.timetz()
        expiry = None if expiry is None else str(expiry)
        return cls(Renaming.read(columns), expiry, expiry_time, bool(american))
