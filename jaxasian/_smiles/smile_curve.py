"""Futures contracts with smiles, each a Bass martingale on its own Gaussian driver."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.checks import Check, Numbers, as_array, enforce, finite, inspectable
from jaxasian._base.linalg import ridge_regression
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import at_least, constant, epsilon, normal_cdf, safe_divide
from jaxasian._base.pytree import evolve, record, static
from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._smiles import black

EXPONENTS = 0.4 * np.array([0, -1, 1, -2, 2, -3, -4, -5])
"""Stored curves depend on these. Closer ones would cancel each other, and wider ones would put a
contract's value into rare paths. Most are negative, since the floor at 0 bends the low wing."""
REACH = 7.0
"""Beyond so many standard deviations of its driver, nothing is asked of a contract's price."""
_BISECTIONS = 14
_PILLARS = np.linspace(-3, 3, 13)
"""A moved smile is matched where the driver is at these standard deviations."""
_LOWEST_STRIKE = 0.01
"""Below this share of the price a pillar is left out, since a rare price may be negative."""
_RIDGE = 1e-4
"""The cost of a term's standard deviation, beside a miss. It keeps a move out of the far tails."""


@record
class SmileCurve(FuturesCurve):
    """A `FuturesCurve` whose contracts have smiles, as `FuturesCurve.fit_smiles` makes it.

        price at expiry = constant * exp(d z) * sum(smiles[k] * exp(EXPONENTS[k] * z))

    Here `d` is the contract's `implied_vols` times the root of its expiry, and `d z` is its driver
    in the two-factor model. Earlier the price is the expectation of this, so it is always a sum of
    lognormal terms, and the constant makes it today's price. The other arguments are those of
    `FuturesCurve`.

    Args:
        smiles: The eight coefficients of each contract, of shape `(C, 8)`.

    Examples:
        >>> import numpy as np, jaxasian as ja
        >>> flat = ja.SmileCurve([1], [80], short_vol=0.4, implied_vols=[0.3], smiles=np.eye(1, 8))
        >>> print(f"{flat.implied_vol(0, 70):.3f}")
        0.300
    """

    _: dataclasses.KW_ONLY
    smiles: Numbers

    @standard_modes()
    def __post_init__(self) -> None:
        vars(self).update(smiles=as_array("smiles", self.smiles, 2))
        super().__post_init__()

    def checks(self) -> Iterator[Check]:
        if self.implied_vols is None:
            raise ValueError("implied_vols is None: a curve with smiles needs their levels")
        if (shape := np.shape(self.smiles)) != (len(self.prices), len(EXPONENTS)):
            wanted = f"a row of {len(EXPONENTS)} for each of {len(self.prices)} contracts"
            raise ValueError(f"smiles has shape {shape}: give {wanted}")
        yield from super().checks()
        yield finite("smiles", self.smiles)
        _, vols, smiles = inspectable(self.implied_vols, self.smiles)
        yield Check(vols > 0, "implied_vols", vols, "a smile needs a positive volatility")
        middle = smiles.sum(axis=1)
        yield Check(middle > 0, "the sum of smiles", middle, "give a positive median price")

    @standard_modes()
    def implied_vol(self, contracts: Numbers, strikes: Numbers) -> Array:
        """Compute Black's volatility of listed options, given contracts' positions or names.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> terms = dict(short_vol=0.4, implied_vols=[0.3], smiles=np.eye(1, 8))
            >>> curve = ja.SmileCurve([1], {"Dec": 80}, **terms)
            >>> print([f"{x:.3f}" for x in curve.implied_vol("Dec", [70, 90])])
            ['0.300', '0.300']
        """
        places = self.places(np.ravel(contracts)).reshape(np.shape(contracts))
        strikes = as_array("strikes", strikes)
        _, lowest = inspectable(strikes + self.displacement)
        enforce([Check(lowest > 0, "strikes", strikes, "give strikes above the lowest price")])
        k = jnp.log((strikes + self.displacement) / (self.prices + self.displacement)[places])
        return _vols(self, np.broadcast_to(places, k.shape).ravel(), k.ravel()).reshape(k.shape)

    def terms(self, vega: Array | None = None, elapsed: Array | None = None) -> tuple[Array, Array]:
        if vega is not None or elapsed is not None:
            return self._terms_after(jnp.zeros(len(self.prices)) if vega is None else vega, elapsed)
        deviations = self.deviations(self.implied_vols)[:, None]
        exponents = deviations + constant(EXPONENTS)
        means = self.smiles * jnp.exp(exponents**2 / 2)
        return means / means.sum(axis=1, keepdims=True), safe_divide(exponents, deviations)

    def _terms_after(self, vega: Array, elapsed: Array | None) -> tuple[Array, Array]:
        """Find the terms whose implied volatility at every strike is today's plus `vega`.

        Moving the driver's volatility alone keeps the smile's shape in standard deviations, which
        is close. Option prices are linear in the shares, so least squares makes up the rest.
        """
        moved = evolve(self.aged(elapsed), implied_vols=self.implied_vols + vega)
        (shares, powers), roots = moved.terms(), jnp.sqrt(moved.option_lives())[:, None]
        deviations, z = (
            (powers * moved.implied_vols[:, None] * roots)[:, None],
            jnp.asarray(constant(_PILLARS)),
        )
        strikes = _growth(shares[:, None], deviations, z)
        k = jnp.log(at_least(strikes, _LOWEST_STRIKE))
        vols = self.vols_at(jnp.repeat(jnp.arange(len(k)), len(z)), k.ravel()).reshape(k.shape)
        wanted = jnp.exp(black.log_price(k, at_least((vols + vega[:, None]) * roots, epsilon())))

        side = jnp.where(k < 0, -1.0, 1.0)
        by_term = side[..., None] * normal_cdf(side[..., None] * (deviations - z[:, None]))
        prices = (shares[:, None] * by_term).sum(axis=2) - side * strikes * normal_cdf(-side * z)
        # With these weights a miss is about one in volatility, and counts most near the money.
        weights = (strikes > _LOWEST_STRIKE) * jnp.exp(z**2 / 8 - k / 2)
        # The first share gives what the others take, which keeps today's price.
        design = weights[..., None] * (by_term[..., 1:] - by_term[..., :1])
        ridge = constant(_RIDGE * np.exp(EXPONENTS[1:] ** 2 / 2))
        changes = ridge_regression(design, weights * (wanted - prices), ridge)
        return shares + jnp.hstack([-changes.sum(axis=1, keepdims=True), changes]), powers

    def option_lives(self) -> Array:
        """When each listed option expires, or the contract itself if its option has."""
        return jnp.where(
            self.lives > 0, self.lives, jnp.where(self.expiries > 0, self.expiries, 1.0)
        )

    def vols_at(self, contracts: Array, k: Array) -> Array:
        """The implied volatilities of some contracts' options at `k = log(strike / price)`."""
        (shares, powers), roots = self.terms(), jnp.sqrt(self.option_lives())[contracts]
        deviations = self.implied_vols[contracts] * roots
        prices = _option_prices(shares[contracts], powers[contracts] * deviations[:, None], k)
        # A strike that the price cannot reach gets the volatility that puts it just out of reach.
        least = black.log_price(k, at_least(abs(k), deviations) / REACH)
        logs = jnp.log(at_least(prices, jnp.finfo(k.dtype).tiny))
        return black.implied_deviation(k, at_least(logs, least), deviations) / roots

    def negative_chances(self) -> Array:
        """The chance that each contract expires below 0, or below `-shift` if it has one."""
        (shares, powers), z = self.terms(), np.linspace(-REACH, REACH, 1401)
        deviations = powers * self.deviations(self.implied_vols)[:, None]
        prices = _growth(shares[:, None], deviations[:, None], jnp.asarray(z, float))
        return ((prices <= 0) * jax.nn.softmax(jnp.asarray(-(z**2) / 2, float))).sum(axis=1)


@record
class FailedCurve(SmileCurve):
    """What a fit ended with when it failed. It can be looked at, but no market accepts it."""

    explanation: str = static(kw_only=True)

    def checks(self) -> Iterator[Check]:
        raise ValueError(f"the curve comes from a fit that failed: {self.explanation}")


_vols = jax.jit(SmileCurve.vols_at)


def _growth(shares: Array, deviations: Array, z: Array) -> Array:
    """A price over its forward where the driver is at `z`. The terms are along the last axis."""
    return (shares * jnp.exp(deviations * (z[..., None] - deviations / 2))).sum(axis=-1)


def _option_prices(shares: Array, deviations: Array, k: Array) -> Array:
    """The price of the call if `k` is positive, and otherwise of the put, on a forward of 1."""
    strikes, side = jnp.exp(k), jnp.where(k < 0, -1.0, 1.0)
    sizes, slopes, level = lax.stop_gradient((shares, deviations, strikes))

    def halve(step: Array, z: Array) -> Array:
        return z + jnp.where(_growth(sizes, slopes, z) < level, REACH, -REACH) / 2.0 ** (step + 1)

    z = loops.fori_loop(0, _BISECTIONS, halve, jnp.zeros_like(level))
    # One step of Newton's method gives the root a derivative, and the price two.
    step = safe_divide(strikes - _growth(shares, deviations, z), _growth(sizes * slopes, slopes, z))
    z += jnp.where(abs(step) < 4 * REACH / 2**_BISECTIONS, step, 0.0)
    received = (shares * normal_cdf(side[:, None] * (deviations - z[:, None]))).sum(axis=1)
    return side * (received - strikes * normal_cdf(-side * z))
