"""Fitting a local volatility to the implied volatilities of European options."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import mappings, splines
from jaxasian._base.autodiff import allow_one_derivative, displacement, only_in_derivatives
from jaxasian._base.checks import Check, Numbers, enforce, inspectable, validity
from jaxasian._base.labels import meaningful, split
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.numerics import epsilon, matmul, safe_divide, safe_sqrt
from jaxasian._base.pytree import assemble, is_traced
from jaxasian._base.tags import attach
from jaxasian._calibration import least_squares
from jaxasian._calibration.arbitrage import arbitrages
from jaxasian._calibration.least_squares import Box, Point, Spectrum
from jaxasian._calibration.quotes import ONCE, per_quote
from jaxasian._results.smile_fit import SmileFit
from jaxasian._smiles import dupire
from jaxasian._smiles.spline_smile import SplineSmile

_CELLS, _WIDTH = 24, 3.0
"""Each expiry's spline has this many cells, and 70% of them lie within so many deviations."""
_BEND, _SLOPE, _TURN, _LEVEL = 3e-3, 2e-4, 1e-3, 1e-3
"""The miss in volatility that costs as much as one unit of the log local volatility's second
difference, of its first difference, of that difference's change from one expiry to the next, and
of its mean distance from the quotes. They decide whatever the quotes leave open."""
_TRUSTED, _IGNORED = 4.5, 5.5
"""A quote's weight fades between so many deviations out, where it is worth less than a tick."""
_MAX_STEPS = 100
_LARGEST_VOL = 5.0


class _Quotes(NamedTuple):
    """The distinct `expiries`, and for each quote its `period` among them and its log strike."""

    expiries: Array
    period: Array
    k: Array
    vols: Array
    weights: Array

    def typical_vols(self) -> Array:
        """Each expiry's implied volatility near the money."""
        return self.smoothed(-(self.distances()[None] ** 2))[:, 0]

    def smoothed(self, log_kernel: Array) -> Array:
        """Average each expiry's volatilities, once for each row of the kernel, `(E, rows)`."""
        own = self.period == np.arange(len(self.expiries))[:, None, None]
        scores = jnp.where(own, log_kernel + jnp.log(self.weights + 1e-12), -jnp.inf)
        return matmul(jax.nn.softmax(scores), self.vols)

    def deviations(self) -> Array:
        return self.vols * jnp.sqrt(self.expiries[self.period])

    def distances(self) -> Array:
        return self.k / self.deviations()

    def smile(self, x: Array) -> SplineSmile:
        """The smile whose coefficients are `x`."""
        widths = _WIDTH * self.typical_vols() * jnp.sqrt(self.expiries)
        table = x.reshape(len(widths), -1)
        return assemble(SplineSmile, expiries=self.expiries, widths=widths, coefficients=table)

    def misses(self, x: Array, sizes: tuple[int, ...] = dupire.FINE) -> Array:
        """The model's implied volatility less each quote."""
        options = self.expiries, self.period, self.k, self.deviations()
        return dupire.implied_vols(self.smile(x).in_each_period, *options, sizes) - self.vols

    def residuals(self, x: Array, sizes: tuple[int, ...] = dupire.FINE) -> Array:
        """The weighted misses and the penalties, whose sum of squares is minimized."""
        table = x.reshape(len(self.expiries), -1)
        trust = jnp.clip((_IGNORED - abs(self.distances())) / (_IGNORED - _TRUSTED), 0, 1)
        parts = (
            trust * safe_sqrt(self.weights) * self.misses(x, sizes),
            _BEND * jnp.diff(table, 2),
            _SLOPE * jnp.diff(table),
            _TURN * jnp.diff(jnp.diff(table), axis=0),
            _LEVEL * (table.mean(axis=1) - jnp.log(self.typical_vols())),
        )
        return jnp.concatenate([part.ravel() for part in parts])


@standard_modes()
@expecting_non_finite()
def fit_smile(
    expiries: Numbers,
    strikes: Numbers,
    implied_vols: Numbers,
    forwards: Numbers,
    *,
    weights: Numbers | None = None,
) -> SmileFit:
    """Fit a smile with no arbitrage to the implied volatilities of `Q` European options.

        minimize sum(weights * (model volatility - implied_vols) ** 2) + a penalty on roughness

    What is fitted is a positive local volatility, so quotes with an arbitrage get the nearest
    surface without one. Beyond the quoted strikes the local volatility levels off, and beyond the
    last expiry it stays as it is. The result can be differentiated once in the quotes, so that
    `jax.grad` of a price gives its vega to each of them.

    Args:
        expiries: Each quote's expiry in years, of shape `(Q,)`. Quotes may come in any order, and
            expiries may have different strikes. This argument alone cannot be traced.
        strikes: Each quote's strike.
        implied_vols: Each quote's Black volatility, so 0.2 for 20%.
        forwards: The forward at each quote's expiry, or one number for all.
        weights: Each quote's relative weight, by default 1. A weight of 0 leaves it out of the fit.

    Example:
        >>> import jaxasian as ja
        >>> fit = ja.fit_smile([1, 1, 1], [80, 100, 120], [0.24, 0.2, 0.18], forwards=100)
        >>> print(fit.converged, f"{fit.smile.implied_vol(1.0, 0.0):.3f}")
        True 0.200
    """
    given = {"expiries": expiries, "strikes": strikes, "implied_vols": implied_vols}
    given |= {"forwards": forwards, "weights": 1.0 if weights is None else weights}
    vectors, checks = _read(given)
    enforce(checks)
    distinct, period = np.unique(np.asarray(vectors["expiries"]), return_inverse=True)
    quotes = _arrange(distinct, period, vectors, validity(checks))
    fixed = lax.stop_gradient(quotes)

    first = _evaluate(_first_guess(fixed), fixed)
    box = Box(*(jnp.full_like(first.x, x) for x in (-np.inf, np.inf, 1.0)))
    solver = least_squares.levenberg_marquardt(lambda x: _evaluate(x, fixed), first, box)
    state = least_squares.solve(*solver, _MAX_STEPS, lambda _: None)
    x = state.point.x
    if is_traced(quotes):
        x += only_in_derivatives(_response, jnp.zeros_like(x), state.point, box, quotes)
    smile, misses, flags = _summarize(x, quotes)
    labels = (meaningful(split("", vectors["strikes"]).labels(0)),)
    del vectors["weights"]
    return SmileFit(smile, attach(misses, labels), state.converged, flags, **vectors)


def _read(given: dict[str, Numbers]) -> tuple[dict[str, Array], list[Check]]:
    """Make vectors in one order, and list the conditions on their values."""
    if is_traced(given["expiries"]):
        raise ValueError(
            "expiries is traced, but it decides how many parameters there are: close over it "
            "instead of passing it through jit, vmap or grad"
        )
    labelled = ((name, meaningful(split(name, x).labels(0))) for name, x in given.items())
    source, names = next((pair for pair in labelled if pair[1]), ("", None))
    names = names or split("strikes", given["strikes"]).labels(0)
    count = np.size(split("expiries", given["expiries"]).values)
    vectors, checks = {}, []
    for name, numbers in given.items():
        shared = name in ("forwards", "weights")
        with jax.ensure_compile_time_eval():
            vector = per_quote(count, source or "strikes", names, name, numbers, broadcast=shared)
        vectors[name], (_, value) = attach(vector, (names,)), inspectable(vector)
        if name == "weights":
            checks.append(Check(value >= 0, name, value, "a weight cannot be negative"))
            checks.append(
                Check(value.max() > 0, "the largest weight", value.max(), "give a positive one")
            )
        else:
            checks.append(Check(value > 0, name, value, "give a positive number"))
    _, vols = inspectable(vectors["implied_vols"])
    checks.append(Check(vols < _LARGEST_VOL, "implied_vols", vols, "give 0.2 for 20%"))
    return vectors, checks


@jax.jit
def _arrange(expiries: Array, period: Array, vectors: dict[str, Array], valid: Array) -> _Quotes:
    mappings.make_room()  # Each new number of quotes compiles the whole fit again.
    weights = vectors["weights"]
    k = jnp.log(vectors["strikes"] / vectors["forwards"])
    weights *= (weights > 0).sum() / weights.sum()
    return _Quotes(expiries, period, k, valid * vectors["implied_vols"], weights)


@jax.jit
def _first_guess(quotes: _Quotes) -> Array:
    """Start from a local volatility that equals the implied one."""
    widths = quotes.smile(jnp.zeros(len(quotes.expiries))).widths
    places = (1 + splines.squeeze(quotes.k / widths[quotes.period])) * _CELLS / 2
    return jnp.log(
        quotes.smoothed(-((places - np.arange(-1, _CELLS + 2)[:, None]) ** 2) / 8)
    ).ravel()


@jax.jit
def _evaluate(x: Array, quotes: _Quotes) -> Point:
    """Take the Jacobian on a rough grid, and then correct it so that it gives the true gradient."""
    residuals, pull = jax.vjp(quotes.residuals, x)
    jacobian = jax.jacfwd(lambda x: quotes.residuals(x, dupire.QUICK))(x)
    defect = pull(residuals)[0] - matmul(residuals, jacobian)
    jacobian += jnp.outer(safe_divide(residuals, (residuals**2).sum()), defect)
    rounding = max(32 * epsilon(), 1e-8) * jnp.linalg.norm(quotes.vols)
    return Point(x, residuals, jacobian, jnp.zeros(()), rounding, None)


@jax.jit
def _response(point: Point, box: Box, quotes: _Quotes) -> Array:
    """Zero, with the derivatives in the quotes that keep the objective's gradient at 0."""
    from jax.scipy.sparse.linalg import cg  # Importing this would slow every start.

    spectrum = Spectrum.at(point, box)
    # In this basis the Hessian is near the identity, so that a few conjugate gradients invert it.
    basis = safe_divide(spectrum.directions, spectrum.values)

    @jax.grad
    def slope(move: Array, quotes: _Quotes) -> Array:
        return (quotes.residuals(point.x + matmul(basis, move)) ** 2).sum() / 2

    zeros = jnp.zeros_like(point.x)
    hessian = jax.linearize(lambda move: slope(move, lax.stop_gradient(quotes)), zeros)[1]
    pull = displacement(slope(zeros, allow_one_derivative(quotes, ONCE)))
    return -matmul(basis, cg(hessian, pull, tol=epsilon() ** 0.5, maxiter=_MAX_STEPS)[0])


@jax.jit
def _summarize(x: Array, quotes: _Quotes) -> tuple[SplineSmile, Array, Array]:
    expiries, period, k, vols, weights = lax.stop_gradient(quotes)
    return quotes.smile(x), quotes.misses(x), arbitrages(expiries, period, k, vols, weights > 0)
