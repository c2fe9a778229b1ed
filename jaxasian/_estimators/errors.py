"""The errors that the scatter of replications cannot show, for prices and for Greeks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.numerics import einsum, safe_divide
from jaxasian._estimators.approximation import approximate
from jaxasian._estimators.job import Family, Job
from jaxasian._estimators.method import Sample
from jaxasian._markets.market import Market
from jaxasian._markets.scenarios import gaussian_markets
from jaxasian._problems.lognormal import Lognormal, lognormal_like
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift

_LEAST_DEVIATION = 1e-3
"""The underlying's deviation counts as at least this share of its size in scaling errors."""
UNSOUND = 0.004
"""Steps cannot follow the dynamics once they hide a bias of this share of the underlying's
deviation, which is 1% of an option at the money."""
_LINEAR_IN_DISTANCE = "delta", "rho", "dividend"
"""Beside the price, these Greeks grow with a strike's distance, and the others with its square."""


class SharedErrors(NamedTuple):
    """What is known of a problem's errors before any path is drawn. Nothing here has a derivative.

    Attributes:
        problem: Its lognormal approximation.
        family: The problems that it is one of.
        hidden: The bias of the price that all grids of time steps share, or None.
    """

    problem: Lognormal
    family: Family
    hidden: Array | None

    @classmethod
    def of(cls, problem: Problem, family: Family) -> "SharedErrors":
        """Find those of a problem."""
        problem = lax.stop_gradient(problem)
        return cls(lognormal_like(problem), family, problem.hidden_bias())

    def of_price(self, price: Sample) -> Sample:
        """Add the hidden bias to the replications of a price, unless a formula spared it steps."""
        price = price._replace(miscount=None)
        if self.hidden is None or price.bias is None:
            return price
        parts = self.problem.stand_ins()
        unit = sum(x.discount * (1.0 if x.digital else x.scales()[1]) for x in parts)
        unsound = jnp.zeros(len(price.value)) + (self.hidden > UNSOUND * unit)
        return price._replace(floor=price.floor + self.hidden, unsound=unsound)

    def of_greeks(self, price: Sample, greeks: dict[str, Array], **floors: Array) -> Sample:
        """Carry a price's errors over to its Greeks, and add any `floors` of their own.

        Each Greek has a first axis for the replications, and a second for the extrapolations.
        """
        scales = natural_scales(self.problem, self.family)
        for name in greeks if price.miscount is not None else ():
            miscount = price.miscount[:, int(name not in _LINEAR_IN_DISTANCE)]
            scale = jnp.broadcast_to(scales[name], greeks[name].shape[2:])
            floors[name] = floors.get(name, 0) + einsum("r,...->r...", miscount, scale)
        return with_greeks(self.of_price(price), greeks, scales, floors)


def with_greeks(
    price: Sample, greeks: dict[str, Array], scales: dict[str, Array], floors: dict[str, Array]
) -> Sample:
    """Do the work of `SharedErrors.of_greeks`, given the `natural_scales`."""
    for name, x in greeks.items():
        scale = jnp.broadcast_to(scales[name], x.shape[2:])
        floors[name] = einsum("r,...->r...", price.floor, scale) + floors.get(name, 0)
    values, bias = {name: x[:, 0] for name, x in greeks.items()}, None
    if price.bias is not None:
        bias = {name: (x[:, 0] - x[:, -1])[..., None] for name, x in greeks.items()}
        bias["price"] = price.bias
    values["price"], floors["price"] = price.value, price.floor
    return price._replace(value=values, floor=floors, bias=bias)


def bias_size(bias: Array) -> Array:
    """Turn the sampled biases, with replications along the first axis, into one error.

    At some strikes the two rules agree by chance, though both are biased. The lesser of the biases
    on either side still shows that.
    """
    sizes = abs(bias.mean(axis=0))
    if sizes.shape[-1] == 1:
        return sizes[..., 0]
    return jnp.maximum(sizes[..., 0], sizes[..., 1:].min(axis=-1))


def quadrature_error(market: Market, job: Job) -> Any:
    """Estimate the error of numerical integration in a job's quantity, or None if there is none.

    It is twice the change of an approximate price under a second rule, in the worst scenario.
    """
    if not (market.needs_quadrature() or job.terms.continuous):
        return None

    def error(scenario: Market) -> Any:
        families = scenario.reading(job), scenario.reading(job, rough=True)

        def change(shift: Shift) -> Array:
            fine, rough = (approximate(lognormal_like(family(shift))) for family in families)
            return fine - rough

        return job.quantity.exact(change, families[0])

    errors = map(error, gaussian_markets(market))
    return jax.tree.map(lambda *x: 2 * abs(jnp.stack(x)).max(axis=0), *errors)


def natural_scales(problem: Lognormal, family: Family) -> dict[str, Array]:
    """Estimate by what factor an error in the price can grow in each Greek.

    The price bends over one standard deviation of the underlying, so a derivative multiplies an
    error by the number of standard deviations that a unit shift is worth.
    """
    spots = lax.stop_gradient(family.spots)

    def deviations(option: Lognormal) -> Array:
        size, deviation = option.scales()
        return safe_divide(option.spot_exposures(), jnp.maximum(deviation, _LEAST_DEVIATION * size))

    moves = jnp.stack(list(map(deviations, problem.stand_ins()))).max(axis=0)

    def along(inputs: Array) -> Array:  # Inputs that do not go with the spots may move them all.
        return moves if len(inputs) == len(moves) else jnp.full(len(inputs), moves.sum())

    horizon, delta, pairs = problem.times[-1], moves / spots, along(family.origin.correlation)
    return {
        "delta": delta,
        "gamma": jnp.outer(delta, delta),
        "vega": along(family.origin.vol) * jnp.sqrt(horizon),
        "quotes": moves.sum() * jnp.sqrt(horizon),
        "correlation": jnp.outer(pairs, pairs) / (1 + moves.sum()) * (1 - jnp.eye(len(pairs))),
        "rho": (1 + moves.sum()) * horizon,
        "dividend": along(family.origin.dividend) * horizon,
        "theta": safe_divide(1.0, horizon),
    }
