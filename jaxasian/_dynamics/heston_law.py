"""The distribution of a geometric average of one asset under Heston's dynamics.

Its moment generating function is exponential in today's variance. Riccati's equation for the
coefficient is solved backward over each period between two fixings, as in Kim and Wee (2014).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.numerics import at_least, epsilon, mean_decay, running_sum, safe_divide
from jaxasian._base.pytree import record
from jaxasian._problems.fourier import Contour, Law
from jaxasian._smiles import black

_SERIES_BELOW = 0.1
"""Below this size, a closed form would lose digits, and a series takes its place."""
_TERMS = np.arange(14)
"""So many terms of either series are then exact in float64."""
_EXP_SERIES = 1 / np.cumprod(_TERMS + 2.0)
_LOG_SERIES = 1 / (_TERMS + 2.0)
_FAR = 4.0
"""For a strike so many deviations out, the integrand dies before a fat tail can steer it."""
_FOR_SMILES = 128, 2e3
"""The nodes and the reach of the integral for the options of a smile."""
_RESOLVED = 1e-12
"""That integral resolves prices down to this share of the forward."""


class Parameters(NamedTuple):
    """The five parameters of `Heston`, each a number or a vector."""

    v0: Array
    kappa: Array
    theta: Array
    xi: Array
    rho: Array

    def mean_variance(self, starts: Array, spans: Array) -> Array:
        """The expected variance, averaged over periods that start so long after today."""
        kept = jnp.exp(-self.kappa * starts) * mean_decay(self.kappa * spans)
        return self.theta + (self.v0 - self.theta) * kept

    def explodes(self, power: float, horizon: Array) -> Array:
        """Whether that moment of the price is infinite by then (Andersen and Piterbarg, 2007).

        `Passage` could tell too, but mapped over assets it sends XLA's simplifier into a loop.
        """
        push = (self.rho * self.xi * power - self.kappa) * horizon / 2
        square = push**2 - (self.xi * horizon) ** 2 * power * (power - 1) / 4
        root = jnp.sqrt(abs(square) + epsilon())
        return jnp.where(square < 0, root > jnp.arctan2(root, push), push * jnp.tanh(root) > root)


class Passage(NamedTuple):
    """A stretch of time, over which the log martingale is multiplied by some complex exposures.

    With `X` the result and `w` the variance at the end, the variance `v` at the start gives

        log E[exp(X + b w)] = kappa theta integral(b) + v coefficient(b)

    The fields are those two functions at 0, and their slopes there.
    """

    integral: Array
    coefficient: Array
    integral_slope: Array
    coefficient_slope: Array

    @classmethod
    def of(cls, parameters: Parameters, spans: Array, z: Array) -> tuple["Passage", Array]:
        """Solve for constant exposures `z`. For real ones, also say whether no moment explodes."""
        # This form divides by neither `xi` nor `kappa`. Rates are multiplied by the span.
        _, kappa, _, xi, rho = parameters
        pull, source = spans * (kappa - rho * xi * z), spans * z * (z - 1) / 2
        root = jnp.sqrt(pull**2 - 2 * xi**2 * spans * source + epsilon())
        gap, left = (pull - root) / 2, jnp.exp(-root)
        delay = _remainder(root, _EXP_SERIES, left - 1 + root)
        decay = jnp.where(abs(root.real) + abs(root.imag) < 1, 1 - root * delay, (1 - left) / root)
        shrink, bend = 1 / (1 + gap * decay), decay**2 * _log_remainder(gap * decay)
        integral = spans * source * (bend + safe_divide(root, root + gap) * (delay - bend))
        finite = ((shrink * jnp.exp(-0.5j * root.imag)).real > 0) & (abs(root.imag) < 2 * np.pi)
        return cls(
            integral, source * decay * shrink, spans * decay * shrink, left * shrink**2
        ), finite

    def before(self, later: "Passage", xi: Array) -> tuple["Passage", Array]:
        """Join a `later` stretch to this one. The second result is as that of `of`."""
        reach = self.integral_slope * later.coefficient
        x = -(xi**2) * reach / 2
        shrink = 1 / (1 + x)
        joined = Passage(
            self.integral + later.integral + reach * (1 - x * _log_remainder(x)),
            self.coefficient + self.coefficient_slope * later.coefficient * shrink,
            later.integral_slope + self.integral_slope * later.coefficient_slope * shrink,
            self.coefficient_slope * later.coefficient_slope * shrink**2,
        )
        return joined, x.real > -1


@record
class HestonLaw(Law):
    """The sum of the log martingale on `N` dates, given the `spans` of time before each."""

    parameters: Parameters
    spans: Array
    weights: Array

    def log_moments(self, powers: Array) -> Array:
        return self._value(self._joined(powers, 0.0, reverse=True)[0])

    def with_average(self, powers: Array) -> tuple[Array, Array]:
        # Multiplying by the martingale on one date adds 1 to the exposure of all earlier periods.
        whole, later, _ = self._joined(powers, 0.0, reverse=True)
        last, earlier, _ = self._joined(powers, 1.0, reverse=False)
        until = jax.tree.map(lambda x, y: jnp.concatenate([x[1:], y[None]]), earlier, last)
        logs = self._value(until.before(later, self.parameters.xi)[0])
        top = lax.stop_gradient(logs.real.max(axis=0))
        return self._value(whole), top + jnp.log((self.weights * jnp.exp(logs - top).T).T.sum(0))

    def log_moment(self, power: float) -> Array:
        whole, _, finite = self._joined(jnp.asarray(power + 0j), 0.0, reverse=True)
        return jnp.where(finite, self._value(whole).real, np.inf)

    def variance(self) -> Array:
        return (self._tails() ** 2 * self._variances()).sum()

    def bends_right(self, k: Array) -> Array:
        (v0, kappa, theta, xi, rho), tails = self.parameters, self._tails()
        distance = k + (tails * self._variances()).sum() / 2
        # Far from the real axis the price acts as a function of the variance, which ends at 0.
        room = v0 * tails[(self.spans > 0).argmax()] + kappa * theta * (tails * self.spans).sum()
        return jnp.where(distance**2 < _FAR**2 * self.variance(), xi * k + rho * room, distance) > 0

    def _tails(self) -> Array:
        return running_sum(self.weights, reverse=True)

    def _variances(self) -> Array:
        starts = running_sum(self.spans) - self.spans
        return self.spans * self.parameters.mean_variance(starts, self.spans)

    def _value(self, whole: Passage) -> Array:
        v0, kappa, theta, *_ = self.parameters
        return kappa * theta * whole.integral + v0 * whole.coefficient

    def _joined(
        self, powers: Array, extra: float, *, reverse: bool
    ) -> tuple[Passage, Passage, Array]:
        """Join all periods, and also give what had been joined before each, and if it is finite."""
        spans, tails = (x.reshape(-1, *[1] * powers.ndim) for x in (self.spans, self._tails()))
        periods, finite = Passage.of(self.parameters, spans, powers * tails + extra)

        def join(joined: Passage, period: Passage) -> tuple[Passage, tuple[Passage, Array]]:
            first, second = (period, joined) if reverse else (joined, period)
            both, finite = first.before(second, self.parameters.xi)
            return both, (joined, finite)

        nothing = Passage(*(x + 0 * powers for x in (0, 0, 0, 1)))
        if len(spans) == 1:
            return (
                Passage(*(x[0] for x in periods)),
                Passage(*(x[None] for x in nothing)),
                finite[0],
            )
        whole, (parts, joinable) = loops.scan(join, nothing, periods, reverse=reverse)
        return whole, parts, (finite & joinable).all(axis=0)


def implied_vols(parameters: Parameters, expiries: Array, k: Array) -> Array:
    """Compute Black's volatilities for a row of log strikes at each expiry."""

    def row(expiry: Array, k: Array) -> Array:
        law = HestonLaw(parameters, expiry[None], jnp.ones(1))
        both = Contour.of(law.variance(), np.array([False, True]), *_FOR_SMILES)
        right = law.bends_right(k)[:, None]
        u, du, logs = (jnp.where(right, x[1], x[0]) for x in (*both[:2], law.log_moments(both.u)))
        put = both._replace(u=u, du=du).invert(logs, k).put
        # Far options are lost in rounding, and this lets their volatilities level off smoothly.
        least = max(_RESOLVED, 8 * epsilon()) * jnp.exp(at_least(k, 0.0))
        square = (jnp.exp(k) * put - at_least(jnp.expm1(k), 0.0)) ** 2 + least**2
        guess = jnp.sqrt(law.variance()) + abs(k) / 4
        return black.implied_deviation(k, jnp.log(square) / 2, guess) / jnp.sqrt(expiry)

    return jax.vmap(row)(expiries, k)


def _log_remainder(x: Array) -> Array:
    return _remainder(x, _LOG_SERIES, x - jnp.log(1 + x))


def _remainder(x: Array, series: np.ndarray, difference: Array) -> Array:
    """Divide by `x^2` a `difference` that cancels near 0, where its alternating `series` serves."""
    small = x.real**2 + x.imag**2 < _SERIES_BELOW**2
    near, total = jnp.where(small, x, 0.0), 0 * x
    for coefficient in series[::-1].tolist():
        total = coefficient - near * total
    return jnp.where(small, total, difference / jnp.where(small, 1.0, x) ** 2)
