"""What a note is expected to pay, and when it is expected to end."""

from typing import Any

import numpy as np
from jax import Array

from jaxasian._base import extras
from jaxasian._base.pytree import record
from jaxasian._base.tables import Report, Table
from jaxasian._results.estimate import Estimate
from jaxasian._results.plots import axes_or_new


@record
class ExpectedCashFlows(Report):
    """The result of `cash_flows`, under the pricing measure. It prints as a table.

    Attributes:
        times: When each of the `F` cash flows is paid, in years from today.
        amount: The expected cash flow at each, undiscounted, or 0 if it has been paid.
        redemption: The chance that the note ends with each. These add up to 1.
        life: The expected time until its last payment, in years.

    Examples:
        >>> import numpy as np, jaxasian as ja
        >>> sure = ja.Estimate(np.ones(1), np.zeros(1))
        >>> ja.ExpectedCashFlows(np.ones(1), sure, sure, ja.Estimate(1.0, 0.0)).life
        1 ± 0
    """

    times: Array
    amount: Estimate
    redemption: Estimate
    life: Estimate

    def to_frame(self) -> Any:
        """Make a pandas frame of the amounts, the chances and their errors, indexed by time.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> sure = ja.Estimate(np.ones(1), np.zeros(1))
            >>> list(ja.ExpectedCashFlows(np.ones(1), sure, sure, sure).to_frame())
            ['amount', 'amount_stderr', 'redemption', 'redemption_stderr']
        """
        columns: dict[str, Array] = {}
        for name, estimate in ("amount", self.amount), ("redemption", self.redemption):
            columns |= {name: estimate.value, f"{name}_stderr": estimate.stderr}
        frame = extras.require("pandas", "pandas").DataFrame(columns, np.asarray(self.times))
        return frame.rename_axis("time")

    def plot(self, axes: Any = None) -> Any:
        """Draw both as bars by date, on any Matplotlib `axes`, and return the figure.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> sure, life = ja.Estimate(np.ones(1), np.zeros(1)), ja.Estimate(1.0, 0.0)
            >>> ja.ExpectedCashFlows(np.ones(1), sure, sure, life).plot().axes[0].get_title()
            'The expected life is 1.00 years'
        """
        axes, times = axes_or_new(axes), np.asarray(self.times)
        gaps = np.diff(np.unique(times))
        width = 0.4 * (gaps.min() if gaps.size else 1.0)
        bars = {"chance of redemption": self.redemption, "expected cash flow": self.amount}
        both = axes, axes.twinx()  # A cash flow is in money, so it needs a scale of its own.
        for side, (label, estimate) in enumerate(bars.items()):
            places, color = times + (side - 0.5) * width, f"C{side}"
            error = np.asarray(estimate.interval()[1] - estimate.value)
            both[side].bar(places, estimate.value, width, yerr=error, color=color)
            both[side].set_ylabel(label, color=color)
        title = f"The expected life is {float(self.life.value):.2f} years"
        axes.set(xlabel="time of payment, in years", title=title)
        return axes.figure

    def parts(self) -> list[str | Table]:
        times = (f"{x:.4f}" for x in np.asarray(self.times))
        rows = list(zip(times, self.amount.cells(), self.redemption.cells(), strict=True))
        header = "paid at", "expected cash flow", "chance of redemption"
        return [Table(header, rows), f"expected life  {self.life}"]
