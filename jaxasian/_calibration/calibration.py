"""Fitting a market to quotes."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxasian._base import linalg
from jaxasian._base.array_labels import attach, labelled_like
from jaxasian._base.assets import without_names
from jaxasian._base.autodiff import allow_one_derivative, displacement, forbid_derivative
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_parameters,
    enforce,
    finite,
    require_count,
    require_type,
    validity,
)
from jaxasian._base.compilation import map_rows
from jaxasian._base.labels import LabelError, matching_order, meaningful, split, split_items
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.numerics import epsilon, matmul, safe_divide
from jaxasian._base.progress import progress_line
from jaxasian._base.pytree import is_traced
from jaxasian._calibration import least_squares
from jaxasian._calibration.determinacy import undetermined
from jaxasian._calibration.least_squares import Box, Point, Spectrum, State
from jaxasian._calibration.optimizers import with_optax
from jaxasian._calibration.quotes import ONCE, Quotes, per_quote
from jaxasian._contracts.payoff import Payoff
from jaxasian._estimators.method import Method
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import checked_payoff
from jaxasian._results.calibration import Calibration
from jaxasian._samplers.sampler import require_key

if TYPE_CHECKING:
    import optax

_MAX_STEPS = 100
"""Levenberg-Marquardt needs a handful of steps, and gives up after so many."""
_MAX_OPTAX_STEPS = 2000
"""A first-order method needs hundreds, and gives up after so many."""
_ERRORS = 5
"""A quote counts as missed only beyond this many standard errors of its model price."""
_MISS = 1e-3
"""By default a quote is unreachable if the best fit misses it by more than this share."""
_SMALLEST_SCALE = 0.25
"""A large move of a parameter is its starting size, or this if it starts nearer to 0."""
_FIXED = (
    "calibrate can be differentiated in prices, weights and what make_market closes over, "
    "but not in the options or the bounds"
)


@standard_modes()
@expecting_non_finite()
def calibrate(
    make_market: Callable[[Any], Market],
    parameters: Any,
    options: Sequence[Payoff],
    prices: Numbers,
    *,
    key: Array,
    method: Method | None = None,
    weights: Numbers | None = None,
    bounds: tuple[Any, Any] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int | None = None,
    tolerance: Numbers | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Fit the parameters of a market to the quoted prices of contracts.

        minimize sum(weights * (model price - prices) ** 2)

    The fitted parameters are differentiable in `prices`, by the implicit function theorem. Labelled
    options, prices, weights and tolerances are matched by label.

    Args:
        make_market: A function from the parameters to a market, which JAX must be able to trace.
        parameters: The starting point, as any pytree of numbers.
        options: The `Q` quoted contracts, of any shapes.
        prices: Their quoted prices, of shape `(Q,)`.
        key: A JAX random key. Every step uses it, so the objective is deterministic.
        method: The pricing method, as in `price`.
        weights: The weight of each quote, of shape `(Q,)`, and by default 1.
        bounds: A pair `(lower, upper)`, each of which is None, a number or a pytree like
            `parameters`.
        optimizer: An optax optimizer to use in place of Levenberg-Marquardt. Its `update` may ask
            for the gradient, the parameters, `value`, `grad` and `value_fn`, but for nothing else.
        max_steps: The most steps to take, by default 100, or 2,000 with an optax optimizer.
        tolerance: The miss that makes a quote unreachable, by default 0.1% of the quote.
        progress: Whether to show each step on standard error. By default they are shown on a
            terminal.

    Examples:
        >>> import jax, jaxasian as ja
        >>> call, key = ja.AsianBasket([1.0], strike=100, average="geometric"), jax.random.key(0)
        >>> fit = ja.calibrate(lambda x: ja.BlackScholes(100, x), 0.3, [call], [7.9656], key=key)
        >>> print(f"{fit.parameters:.3f}")
        0.200
    """
    options, names = split_items(options)
    require_key(key)
    require_type("make_market", make_market, Callable, "a function from parameters to a market")
    default_steps = _MAX_STEPS if optimizer is None else _MAX_OPTAX_STEPS
    max_steps = default_steps if max_steps is None else max_steps
    require_count("max_steps", max_steps, 0)
    source = "options" if meaningful(names) else "prices"
    names = meaningful(names) or split("prices", prices).labels(0)
    read = functools.partial(per_quote, len(options), source, names)
    prices = read("prices", prices, broadcast=False)
    weights = read("weights", 1.0 if weights is None else weights)
    tolerance = read("tolerance", _MISS * abs(prices) if tolerance is None else tolerance)
    parameters = as_parameters("parameters", parameters)
    start, unlabelled = ravel_pytree(lax.stop_gradient(parameters))

    def unravel(x: Array) -> Any:
        return jax.tree.map(labelled_like, parameters, unlabelled(x))

    if not start.size:
        raise ValueError("parameters is empty: give at least one number to fit")
    options, box = forbid_derivative((options, _box(parameters, start, bounds)), _FIXED)
    checks = [
        finite("parameters", start),
        Check(weights >= 0, "weights", weights, "a weight cannot be negative"),
        Check((box.low <= start) & (start <= box.high), "parameters", start, "start within bounds"),
    ]
    enforce(checks)
    market = make_market(unravel(start))
    options = [checked_payoff(option, market, method) for option in options]
    for _, payment in (part for option in options for part in option.payments()):
        checks.extend(payment.checks() if is_traced(payment) else ())
    quotes = Quotes(options, market, method, key)
    targets, roots = lax.stop_gradient((validity(checks) * prices, jnp.sqrt(weights)))

    @jax.jit
    def build(x: Array) -> tuple[Market, Array]:
        """Traced, so that an invalid trial gives NaN and a shorter step rather than an error."""
        slopes = jax.jacfwd(lambda x: ravel_pytree(make_market(unravel(x)))[0])(x)
        return lax.stop_gradient((without_names(make_market(unravel(x))), slopes))

    def evaluate(x: Array) -> Point:
        market, slopes = build(x)
        return _point(x, quotes(market), slopes, targets, roots)

    def residuals(x: Array) -> Array:
        return roots * (quotes.prices(build(x)[0]) - targets)

    with progress_line(progress) as show:
        show("compiling the prices and their gradients")
        if optimizer is None:
            solver = least_squares.levenberg_marquardt(evaluate, evaluate(start), box)
        else:
            solver = with_optax(optimizer, unravel, evaluate, evaluate(start), box)
        state = least_squares.solve(*solver, max_steps, lambda x: show(_progress(x)))
        loose = undetermined(state.point, box, residuals)

    point, value = state.point, state.point.extra
    fitted, model = point.x, value.price
    if is_traced((prices, weights, market)):
        numbers = jax.jit(lambda x: ravel_pytree(make_market(unravel(x)))[0])
        fitted = _differentiable(point, box, evaluate, numbers, prices, weights)
        model += _linear(value.gradient, numbers(fitted))
    arbitrage, missed = _diagnose(point, targets, lax.stop_gradient(tolerance))
    return Calibration(
        parameters=unravel(fitted),
        market=make_market(unravel(fitted)),
        residuals=attach(model - prices, (meaningful(names),)),
        converged=state.converged & ~(arbitrage & (weights > 0)).any(),
        unreachable=arbitrage | (missed & state.converged),
        undetermined=jax.tree.map(lambda x: x > 0, unravel(loose.astype(fitted.dtype))),
        steps=state.steps,
    )


def _box(parameters: Any, start: Array, bounds: tuple[Any, Any] | None) -> Box:
    def spread(bound: Any, default: float) -> Array:
        def fill(number: Any, part: Any) -> Any:
            number = default if number is None else number
            return jax.tree.map(
                lambda leaf: jnp.broadcast_to(_like(leaf, number), leaf.shape), part
            )

        bound = as_parameters("bounds", bound)
        return ravel_pytree(jax.tree.map(fill, bound, parameters, is_leaf=lambda x: x is None))[0]

    try:
        low, high = (None, None) if bounds is None else bounds
        return Box(
            spread(low, -np.inf), spread(high, np.inf), jnp.maximum(abs(start), _SMALLEST_SCALE)
        )
    except LabelError:
        raise
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds is {bounds!r:.80}: give (lower, upper), each None, a number or a pytree "
            "like parameters"
        ) from None


def _like(parameter: Array, bound: Any) -> Any:
    """Put a labelled bound in the order of its labelled parameter."""
    given, wanted = split("bounds", bound), split("parameters", parameter)
    for axis in range(-np.ndim(bound), 0):
        order = matching_order("bounds", given.labels(axis), "parameters", wanted.labels(axis))
        given = given.take(order, axis)
    return given.values


@jax.jit
def _point(x: Array, value: Any, slopes: Array, targets: Array, roots: Array) -> Point:
    return Point(
        x=x,
        residuals=roots * (value.price - targets),
        jacobian=roots[:, None] * matmul(value.gradient, slopes),
        noise=jnp.linalg.norm(roots * value.stderr),
        rounding=jnp.linalg.norm(
            roots * (max(32 * epsilon(), 1e-12) * abs(targets) + value.rounding)
        ),
        extra=value,
    )


@jax.jit
def _diagnose(point: Point, targets: Array, tolerance: Array) -> tuple[Array, Array]:
    value = point.extra
    margin = _ERRORS * value.stderr + 1e-9 * abs(targets)
    arbitrage = (targets < value.low - tolerance - margin) | (targets > value.high + margin)
    missed = abs(value.price - targets) > tolerance + margin
    return arbitrage, missed


def _progress(state: State) -> str:
    size = np.sqrt(np.mean(np.square(state.point.residuals)))
    return f"step {state.steps}: rms residual {size:.2e}"


def _linear(gradient: Array, numbers: Array) -> Array:
    """Zero, with `gradient` as its derivative in `numbers`."""
    return matmul(gradient, displacement(numbers))


def _differentiable(
    point: Point,
    box: Box,
    evaluate: least_squares.Evaluate,
    numbers: Callable[[Array], Array],
    prices: Array,
    weights: Array,
) -> Array:
    """Give the fitted `point.x` the derivatives that keep the objective's gradient at 0.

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
    return x - allow_one_derivative(_linear(matmul(basis / values, basis.T), gradient), ONCE)
