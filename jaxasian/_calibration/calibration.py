"""Fitting a market to quotes."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxasian._base import linalg
from jaxasian._base.autodiff import allow_one_derivative, forbid_derivative
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_array,
    as_parameters,
    enforce,
    finite,
    require_count,
    require_type,
    validity,
)
from jaxasian._base.compilation import map_rows
from jaxasian._base.numerics import epsilon, matmul, safe_divide
from jaxasian._base.pytree import is_traced, record
from jaxasian._calibration import least_squares
from jaxasian._calibration.least_squares import Box, Point, Spectrum, State
from jaxasian._calibration.quotes import Quotes
from jaxasian._contracts.contracts import Option
from jaxasian._estimators.method import Method
from jaxasian._markets.mixture import Market
from jaxasian._pricing.arguments import check_inputs
from jaxasian._results.tables import Report, Table
from jaxasian._samplers.sampler import require_key

_FIXED = (
    "calibrate can be differentiated in prices, weights and what make_market closes over, "
    "but not in the options or the bounds"
)
_ONCE = "fitted parameters can be differentiated only once: take differences of their gradient"


@record
class Calibration(Report):
    """The result of `calibrate`.

    Attributes:
        parameters: The fitted pytree.
        market: `make_market(parameters)`.
        residuals: The model's prices less the quotes.
        converged: Whether no step can improve the fit, and no quote is an arbitrage.
        unreachable: For each quote, whether the best fit still misses it by more than the
            tolerance, or it is an arbitrage that no volatility or correlation could match.
        undetermined: A pytree like `parameters`: true where some large move, alone or with other
            parameters, changes the prices by less than their error.
        steps: The number of steps taken.
    """

    parameters: Any
    market: Market
    residuals: Array
    converged: Array
    unreachable: Array
    undetermined: Any
    steps: Array

    def _parts(self) -> list[str | Table]:
        if np.ndim(self.converged):  # A batch, from vmap.
            return [f"{name}: {value}" for name, value in vars(self).items() if name != "market"]
        rows = []
        leaves = jax.tree.leaves_with_path(self.parameters)
        for (path, leaf), loose in zip(leaves, jax.tree.leaves(self.undetermined), strict=True):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
            for index, value in np.ndenumerate(np.asarray(leaf)):
                label = f"{name}{list(index)}" if index else name
                rows.append([label, f"{value:.6f}", "undetermined" if loose[index] else ""])
        missed = [[str(i), f"{self.residuals[i]:+.4g}"] for i in np.flatnonzero(self.unreachable)]
        return [
            f"{'Converged' if self.converged else 'NOT CONVERGED'} after {self.steps} steps; "
            f"the largest residual of {len(self.residuals)} is {abs(self.residuals).max():.2g}.",
            Table(["parameter", "value", ""], rows),
            *([Table(["unreachable quote", "model less quote"], missed)] if missed else []),
        ]


def calibrate(
    make_market: Callable[[Any], Market],
    parameters: Any,
    options: Sequence[Option],
    prices: Numbers,
    *,
    key: Array,
    method: Method | None = None,
    weights: Numbers | None = None,
    bounds: tuple[Any, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tolerance: Numbers | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Minimize `sum(weights * (model - prices) ** 2)` over `parameters`.

    The fit is differentiable in `prices`, by the implicit function theorem.

    Args:
        make_market: A traceable function from parameters to a market.
        parameters: The starting point, any pytree of numbers.
        options: The quoted contracts, of any shapes.
        prices: Their quotes.
        key: A JAX key. Every step uses it, so the objective is deterministic.
        method: As in `price`.
        weights: One for each quote, by default 1.
        bounds: `(lower, upper)`, each None, a number or a pytree like `parameters`.
        optimizer: Any optax optimizer, in place of the default Levenberg-Marquardt.
        max_steps: By default 100, or 2,000 with an optax optimizer.
        tolerance: The miss that makes a quote unreachable, by default 0.1% of it.
        progress: Whether to show each step on standard error; by default on a terminal.
    """
    options = list(options)
    require_key(key)
    require_type("make_market", make_market, Callable, "a function from parameters to a market")
    max_steps = (100 if optimizer is None else 2000) if max_steps is None else max_steps
    require_count("max_steps", max_steps, 0)
    parameters = lax.stop_gradient(as_parameters("parameters", parameters))
    prices = _per_quote("prices", prices, len(options), broadcast=False)
    weights = _per_quote("weights", 1.0 if weights is None else weights, len(options))
    tolerance = 1e-3 * abs(prices) if tolerance is None else tolerance
    tolerance = _per_quote("tolerance", tolerance, len(options))
    start, unravel = ravel_pytree(parameters)
    if not start.size:
        raise ValueError("parameters is empty: give at least one number to fit")
    options, box = forbid_derivative((options, _box(parameters, start, bounds)), _FIXED)
    checks = [
        finite("parameters", start),
        Check(weights >= 0, "weights", weights, "a weight cannot be negative"),
        Check((box.low <= start) & (start <= box.high), "parameters", start, "start within bounds"),
    ]
    enforce(checks)
    market = make_market(parameters)
    for option in options:
        check_inputs(option, market, method)
        checks.extend(option.checks() if is_traced(option) else ())
    quotes = Quotes(options, market.assets, method, key)
    targets, roots = lax.stop_gradient((validity(checks) * prices, jnp.sqrt(weights)))

    @jax.jit
    def build(x: Array) -> tuple[Market, Array]:
        """Traced, so that an invalid trial gives NaN and a shorter step rather than an error."""
        slopes = jax.jacfwd(lambda x: ravel_pytree(make_market(unravel(x)))[0])(x)
        return lax.stop_gradient((make_market(unravel(x)), slopes))

    def evaluate(x: Array) -> Point:
        market, slopes = build(x)
        return _point(x, quotes(market), slopes, targets, roots)

    if optimizer is None:
        solver = least_squares.levenberg_marquardt(evaluate, evaluate(start), box)
    else:
        solver = least_squares.with_optax(optimizer, unravel, evaluate, evaluate(start), box)
    shown = sys.stderr.isatty() if progress is None else progress
    state = least_squares.solve(*solver, max_steps, _show if shown else lambda _: None)
    if shown and not is_traced(state):
        print(file=sys.stderr)

    point, value = state.point, state.point.extra
    fitted, model = point.x, value.price
    if is_traced((prices, weights, market)):
        numbers = jax.jit(lambda x: ravel_pytree(make_market(unravel(x)))[0])
        fitted = _differentiable(point, box, evaluate, numbers, prices, weights)
        model += _linear(value.gradient, numbers(fitted))
    arbitrage, missed, undetermined = _diagnose(point, box, targets, lax.stop_gradient(tolerance))
    return Calibration(
        parameters=unravel(fitted),
        market=make_market(unravel(fitted)),
        residuals=model - prices,
        converged=state.converged & ~(arbitrage & (weights > 0)).any(),
        unreachable=arbitrage | (missed & state.converged),
        undetermined=jax.tree.map(lambda x: x > 0, unravel(undetermined.astype(fitted.dtype))),
        steps=state.steps,
    )


def _per_quote(name: str, values: Numbers, count: int, *, broadcast: bool = True) -> Array:
    values = as_array(name, values, 0, 1)
    if values.shape != (count,) and not (values.ndim == 0 and (broadcast or count == 1)):
        raise ValueError(f"{name} has shape {values.shape}: give one for each of {count} options")
    enforce([finite(name, values)])
    return jnp.broadcast_to(values, (count,))


def _box(parameters: Any, start: Array, bounds: tuple[Any, Any] | None) -> Box:
    def spread(bound: Any, default: float) -> Array:
        def fill(number: Any, part: Any) -> Any:
            number = default if number is None else number
            return jax.tree.map(lambda leaf: jnp.broadcast_to(number, leaf.shape), part)

        bound = as_parameters("bounds", bound)
        return ravel_pytree(jax.tree.map(fill, bound, parameters, is_leaf=lambda x: x is None))[0]

    try:
        low, high = (None, None) if bounds is None else bounds
        return Box(spread(low, -np.inf), spread(high, np.inf), jnp.maximum(abs(start), 0.25))
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds is {bounds!r:.80}: give (lower, upper), each None, a number or a pytree "
            "like parameters"
        ) from None


@jax.jit
def _point(x: Array, value: Any, slopes: Array, targets: Array, roots: Array) -> Point:
    return Point(
        x=x,
        residuals=roots * (value.price - targets),
        jacobian=roots[:, None] * matmul(value.gradient, slopes),
        noise=jnp.linalg.norm(roots * value.stderr),
        rounding=max(32 * epsilon(), 1e-12) * jnp.linalg.norm(roots * targets),
        extra=value,
    )


@jax.jit
def _diagnose(point: Point, box: Box, targets: Array, tolerance: Array) -> tuple[Array, ...]:
    value = point.extra
    margin = 5 * value.stderr + 1e-9 * abs(targets)
    arbitrage = (targets < value.low - tolerance - margin) | (targets > value.high + margin)
    missed = abs(value.price - targets) > tolerance + margin
    return arbitrage, missed, Spectrum.at(point, box).undetermined()


def _show(state: State) -> None:
    size = float(jnp.sqrt((state.point.residuals**2).mean()))
    print(f"\rstep {state.steps}: rms residual {size:.2e}", end="", file=sys.stderr, flush=True)


def _linear(gradient: Array, numbers: Array) -> Array:
    """Zero, with `gradient` as its derivative in `numbers`."""
    return matmul(gradient, numbers - lax.stop_gradient(numbers))


def _differentiable(
    point: Point,
    box: Box,
    evaluate: least_squares.Evaluate,
    numbers: Callable[[Array], Array],
    prices: Array,
    weights: Array,
) -> Array:
    """`point.x`, moving so that the objective's gradient stays 0 as the inputs move.

    The curvature of the prices counts where residuals remain. It is taken by differences of their
    gradients, which needs no new program.
    """
    spectrum, x, value = Spectrum.at(point, box), point.x, point.extra
    roots = lax.stop_gradient(jnp.sqrt(weights))
    residuals = value.price + _linear(value.gradient, numbers(x)) - prices

    def pull(x: Array) -> tuple[Array, Array]:
        moved = evaluate(x)
        change = matmul(roots * point.residuals, _linear(moved.extra.gradient, numbers(x)))
        return matmul(point.residuals, moved.jacobian), change

    steps = jnp.diag(box.scale * max(1e-3, epsilon() ** 0.3))
    up, down = (jnp.clip(x + sign * steps, box.low, box.high) for sign in (1, -1))
    slopes, changes = (
        jnp.nan_to_num(safe_divide((a - b).T, jnp.diag(up - down)))
        for a, b in zip(map_rows(pull, up), map_rows(pull, down), strict=True)
    )
    hessian = matmul(point.jacobian.T, point.jacobian) + (slopes + slopes.T) / 2
    gradient = matmul(safe_divide(weights, roots) * residuals, point.jacobian) + changes
    # Only directions that the quotes determine, and no bound holds, can move.
    basis = (box.scale * spectrum.free)[:, None] * safe_divide(spectrum.directions, spectrum.values)
    reduced = lax.stop_gradient(matmul(basis.T, matmul(hessian, basis)))
    values, vectors = linalg.eigh(reduced + jnp.diag(spectrum.values == 0))
    basis = matmul(basis, vectors)
    return x - allow_one_derivative(_linear(matmul(basis / values, basis.T), gradient), _ONCE)
