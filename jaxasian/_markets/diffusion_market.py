"""The market in which a user's own dynamics move the prices."""

from typing import ClassVar

from jaxasian._base.assets import ALL
from jaxasian._base.checks import Numbers, require_type
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import record
from jaxasian._curves.curve import Curve
from jaxasian._dynamics.diffusion import Diffusion, Diffusions
from jaxasian._markets.black_scholes import SteppedMarket


@record
class DiffusionMarket(SteppedMarket):
    """Assets whose prices over their forwards follow a `Diffusion` of your own.

    Prices are simulated in time steps, and every error bar includes the bias of those. The other
    arguments are those of `BlackScholes`, so the market takes curves, `CashDividends` and labels,
    and can be wrapped in `MultiCurrency`. The page docs/architecture.md builds one.

    Examples:
        >>> import jaxasian as ja
        >>> ja.extend.DiffusionMarket(100, 0.2)
        Traceback (most recent call last):
        ValueError: diffusion is 0.2: give an instance of a subclass of extend.Diffusion
    """

    spot: Numbers
    diffusion: Diffusion
    correlation: Numbers | Curve | None = None
    rate: Numbers | Curve = 0.0
    dividend: Numbers | Curve = 0.0

    asset_axes: ClassVar = dict.fromkeys(("spot", "correlation", "rate", "dividend"), ALL)

    @standard_modes()
    def __post_init__(self) -> None:
        wanted = "an instance of a subclass of extend.Diffusion"
        require_type("diffusion", self.diffusion, Diffusion, wanted)
        self.read_curves()

    @property
    def dynamics(self) -> Diffusions:
        return Diffusions(self.diffusion, self.correlation)
