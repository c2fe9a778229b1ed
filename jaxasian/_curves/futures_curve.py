"""The futures contracts of one commodity, and the two factors that move them."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import Named
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_array,
    as_labelled,
    enforce,
    finite,
    inspectable,
)
from jaxasian._base.labels import Labelled, listed, matching_order, meaningful
from jaxasian._base.modes import standard_modes
from jaxasian._base.names import Names, Tag
from jaxasian._base.notices import warn
from jaxasian._base.numerics import SAME_TIME, at_least, mean_decay, safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, is_traced, record, set_tags, tags_of
from jaxasian._curves.contract_months import require_in_order
from jaxasian._curves.validation import warn_of_percentages

if TYPE_CHECKING:
    from jaxasian._results.futures_fit import FuturesFit

_FURTHEST_FRONT = 5
"""No curve's nearest contract is this many years away."""
_PER_CONTRACT = "prices", "expiries", "implied_vols", "option_expiries"
_FACTORS = "short_vol", "long_vol", "mean_reversion", "correlation"


@record
class FuturesCurve(Named):
    """The `C` futures contracts of one commodity in Gabillon's model, for use in `Futures`.

        dF / F = short_vol e dW1 + long_vol (1 - e) dW2,    e = exp(-mean_reversion (expiry - t))

    So a contract moves with the long-term factor at first, and ever more with the short-term one
    as its expiry nears. Labelled vectors are matched by label, and the labels name the deltas.

    Args:
        expiries: The last time in years at which each contract is the front one, increasing.
        prices: Each contract's price today.
        short_vol: The volatility of a contract at its expiry.
        long_vol: The volatility of a distant contract.
        mean_reversion: How fast, per year, the short-term factor fades along the curve.
        correlation: The correlation of the two factors.
        implied_vols: The Black volatility of each contract's listed option. Both of the contract's
            volatilities are scaled so that it is matched, and vegas are then in these.
        option_expiries: When those options expire, by default with their futures.
        shift: An amount that is added to every price before the model applies, so that prices can
            fall to `-shift`. All volatilities are then those of the shifted price.

    Examples:
        >>> import jaxasian as ja
        >>> curve = ja.FuturesCurve([1.0], [80], short_vol=0.45, long_vol=0.2, mean_reversion=1.0)
        >>> print(f"{curve.option_vols()[0]:.3f}")
        0.307
    """

    expiries: Numbers
    prices: Numbers
    _: dataclasses.KW_ONLY
    short_vol: Numbers
    long_vol: Numbers = 0.0
    mean_reversion: Numbers = 0.0
    correlation: Numbers = 0.0
    implied_vols: Numbers = None
    option_expiries: Numbers | None = None
    shift: Numbers | None = None

    labelled_by = "contracts"

    @standard_modes()
    def __post_init__(self) -> None:
        fields = ("expiries", *_PER_CONTRACT)
        given = {
            x: as_labelled(x, getattr(self, x), 1) for x in fields if getattr(self, x) is not None
        }
        count, (source, names) = len(given["expiries"].values), self._contracts(given)
        for name, vector in given.items():
            vector = vector.take(matching_order(name, vector.labels(0), source, names), 0)
            if len(vector.values) != count:
                raise ValueError(
                    f"{name} has {len(vector.values)} entries: give one for each expiry"
                )
            vars(self)[name] = as_array(name, vector.values)
        for name in (*_FACTORS, *["shift"] * (self.shift is not None)):
            vars(self)[name] = as_array(name, getattr(self, name), 0)
        set_tags(self, (Tag("prices", names, (-1,)),) if names else ())
        enforce(self.checks())
        self._warn_of_slips()
        dated = meaningful(given["expiries"].labels(0))
        if names and not (dated or is_traced(self.expiries) or self.replaces()[0]):
            require_in_order(source, names, np.asarray(self.expiries))

    def _warn_of_slips(self) -> None:
        warn_of_percentages(**{x: getattr(self, x) for x in ("implied_vols", *_FACTORS[:2])})
        if is_traced(fields := (self.expiries, self.long_vol, self.mean_reversion)):
            return
        expiries, long_vol, mean_reversion = map(np.asarray, fields)
        if expiries[0] >= _FURTHEST_FRONT and len(expiries) > 1:
            warn(f"expiries starts at {expiries[0]:g} years: if that is days, divide them by 365")
        if long_vol > 0 and mean_reversion == 0:
            warn(
                f"long_vol is {long_vol:g}, but it has no effect while mean_reversion is 0: give "
                "a mean_reversion, such as 1"
            )

    def _contracts(self, given: dict[str, Labelled]) -> tuple[str, Names | None]:
        """Find the names of the contracts in order, and say where they come from."""
        labelled = ((name, vector.labels(0)) for name, vector in given.items())
        source, names = next((pair for pair in labelled if meaningful(pair[1])), ("", None))
        before = getattr(self.replaces()[0], "labels", None) or ()
        # The same contracts expire in the same order, however a new input lists them.
        if len(before) == len(given["expiries"].values) and set(names or before) == set(before):
            return "prices", before
        return source, names

    def checks(self) -> Iterator[Check]:
        """Yield the conditions on the values."""
        for name in (*_PER_CONTRACT, *_FACTORS, "shift"):
            if (value := getattr(self, name)) is not None:
                yield finite(name, value)
                if name in ("implied_vols", *_FACTORS[:3]):
                    _, value = inspectable(value)
                    yield Check(value >= 0, name, value, "it cannot be negative")
        xp, expiries, options, prices, shift = inspectable(
            self.expiries, self.lives, self.prices, self.displacement
        )
        yield Check(
            xp.diff(expiries, prepend=-np.inf) > 0, "expiries", expiries, "give increasing times"
        )
        yield Check(
            options <= expiries, "option_expiries", options, "an option cannot outlive its future"
        )
        remedy = "give a positive price, or a shift that makes it one"
        yield Check(prices + shift > 0, "prices", prices, remedy)
        _, short, long, rate, correlation = inspectable(*(getattr(self, x) for x in _FACTORS))
        yield Check(abs(correlation) <= 1, "correlation", correlation, "give a number from -1 to 1")
        if self.implied_vols is not None:
            yield Check(
                short + long * rate > 0, "short_vol", short, "implied_vols need a factor to scale"
            )

    @property
    def labels(self) -> Names | None:
        """The names of the contracts, if they have any."""
        return next((tag.names for tag in tags_of(self)), None)

    @property
    def displacement(self) -> Array | float:
        """The shift, or 0."""
        return 0.0 if self.shift is None else self.shift

    @standard_modes()
    def option_vols(self) -> Array:
        """Compute the Black volatility that the two factors alone give each listed option.

        Calibrate the factors to listed options through this. It is not scaled to `implied_vols`.

        Examples:
            >>> import jaxasian as ja
            >>> print(ja.FuturesCurve([0.5, 1.0], [80, 79], short_vol=0.25).option_vols())
            [0.25 0.25]
        """
        life = at_least(self.lives, 0.0)
        fade = jnp.exp(-self.mean_reversion * at_least(self.expiries - life, 0.0))
        once, twice = (fade**n * mean_decay(n * self.mean_reversion * life) for n in (1, 2))
        short, long = self.short_vol, self.long_vol
        mixed = 2 * self.correlation * short * long * (once - twice)
        return safe_sqrt(short**2 * twice + mixed + long**2 * (1 - 2 * once + twice))

    def fit_smiles(
        self,
        contracts: Numbers,
        strikes: Numbers,
        implied_vols: Numbers,
        *,
        weights: Numbers | None = None,
        spreads: Numbers | None = None,
        progress: bool | None = None,
    ) -> "FuturesFit":
        """Fit each contract's smile to the implied volatilities of `Q` listed options.

        On the result's `curve` each contract has the quoted distribution when its options expire,
        and is an increasing function of its own driver in the two-factor model. Before that it is
        the expectation of this. So the factors still decide how variance builds up and how
        contracts move together. A contract without quotes takes the shape of its neighbours'
        smiles. It keeps any `implied_vols` at the money, and otherwise its factors are scaled as
        theirs are. Bad quotes, failure, derivatives and the last three arguments are as for
        `fit_smile`.

        Args:
            contracts: The position or the name of each quote's contract. This cannot be traced.
            strikes: Each quote's strike.
            implied_vols: Each quote's Black volatility. With a `shift`, it is that of the shifted
                price at the shifted strike.

        Examples:
            >>> import jaxasian as ja
            >>> curve = ja.FuturesCurve([0.5], {"Jul": 80}, short_vol=0.4)
            >>> fit = curve.fit_smiles(["Jul"] * 3, [65, 80, 95], [0.38, 0.35, 0.34])
            >>> print(f"{fit.curve.implied_vol('Jul', 65):.3f}")
            0.380
        """
        from jaxasian._calibration.futures_fit import fit_smiles  # It is built on this module.

        given = {"strikes": strikes, "implied_vols": implied_vols}
        return fit_smiles(
            self, contracts, given | {"weights": weights, "spreads": spreads}, progress
        )

    def places(self, contracts: Any) -> np.ndarray:
        """Find the positions of contracts that are given by name or by position."""
        if is_traced(contracts):
            raise ValueError("contracts is traced: close over it instead of passing it through jit")
        given = np.asarray(contracts, None if isinstance(contracts, Array) else object)
        if given.ndim > 1 or not given.size:
            raise ValueError(f"contracts has shape {given.shape}: give one for each quote")
        names, items = self.labels or (), given.ravel().tolist()
        known = {name: place for place, name in enumerate(names)}
        if not any(isinstance(name, int) for name in names):
            known |= {place: place for place in range(len(self.prices))}
        if unknown := [x for x in dict.fromkeys(items) if x not in known]:
            choices = listed(names) if names else f"positions from 0 to {len(self.prices) - 1}"
            raise ValueError(f"the curve has no contract {listed(unknown)}: it has {choices}")
        return np.array([known[x] for x in items])

    def name_of(self, place: int) -> str:
        """What a contract is called in messages."""
        return str(self.labels[place]) if self.labels else f"contract {place}"

    def deviations(self, vols: Array | float) -> Array:
        """Multiply a volatility for each contract by the root of any time that it has left."""
        return vols * jnp.sqrt(jnp.where(self.expiries > 0, self.expiries, 1.0))

    def aged(self, elapsed: Array | None) -> Self:
        """The curve with the same prices and quotes once some time has `elapsed`, unchecked."""
        if elapsed is None:
            return self
        return evolve(self, expiries=self.expiries - elapsed, option_expiries=self.lives - elapsed)

    def terms(self, vega: Array | None = None, elapsed: Array | None = None) -> tuple[Array, Array]:
        """The shares and powers, `(C, K)`, of the lognormal terms that make up each contract.

        They are those of the curve once it has `aged`, and its quotes have moved by `vega`.
        """
        return (jnp.ones((len(self.prices), 1)),) * 2

    def moved(self, vega: Array | None, elapsed: Array | None = None) -> tuple[Array, Array, Array]:
        """The short and the long volatility, and each contract's scale, after the same moves."""
        move = 0.0 if vega is None else vega
        if self.implied_vols is None:
            both = jnp.sum(move)
            return self.short_vol + both, self.long_vol + both, jnp.ones(len(self.prices))
        scales = safe_divide(self.implied_vols + move, self.aged(elapsed).option_vols())
        return self.short_vol, self.long_vol, scales

    def front(self, times: Array | np.ndarray) -> Array:
        """The number of the first contract that has not expired at each time, or `C` if none."""
        xp, expiries, times = inspectable(self.expiries, times)
        return (expiries + SAME_TIME * xp.abs(expiries) < times[:, None]).sum(axis=1)

    def places_from_front(self) -> np.ndarray:
        """Number the contracts so that today's front one is 1."""
        return 1 + np.arange(len(self.prices)) - int(self.front(np.zeros(1))[0])

    @property
    def lives(self) -> Array:
        """When the options on each contract expire."""
        return self.expiries if self.option_expiries is None else self.option_expiries
