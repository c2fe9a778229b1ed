"""A local volatility given by a user's function."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.checks import Check, as_parameters, enforce, finite, require_type
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import record, static
from jaxasian._smiles.smile import Smile, Steps


@record
class FunctionSmile(Smile):
    """The local volatility `function(parameters, t, price)`.

    It is a function of the price itself, so unlike the other smiles it stays where it is when the
    spot moves. It is tabulated once for each contract, so even a neural network costs little.

    Args:
        function: A function of the parameters, one time in years and one price, written with
            `jax.numpy`. Define it once, because each new function object is compiled anew. Within
            about six standard deviations of the forward it must be finite and not negative.
        parameters: Any pytree of numbers. Prices can be differentiated in them.

    Examples:
        >>> import jax, jaxasian as ja
        >>> cev = ja.FunctionSmile(lambda p, t, price: p[0] * (price / 100) ** p[1], [0.25, -0.5])
        >>> call, market = ja.AsianBasket([1.0], strike=100), ja.LocalVolatility(100, cev)
        >>> print(f"{ja.price(call, market, key=jax.random.key(0)).value:.2f}")
        9.95
    """

    function: Callable[[Any, Array, Array], Any] = static()
    parameters: Any

    @standard_modes()
    def __post_init__(self) -> None:
        require_type("function", self.function, Callable, "a function of (parameters, t, price)")
        vars(self).update(parameters=as_parameters("parameters", self.parameters))
        enforce(self.checks())

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        yield from (finite("parameters", leaf) for leaf in jax.tree.leaves(self.parameters))

    def follows_forward(self) -> bool:
        return False

    def variance(self, steps: Steps, k: Array) -> Array:
        def signed_square(t: Array, forward: Array) -> Array:
            vol = jax.vmap(jax.vmap(self._at, (None, 0)))(t[:, 0], forward * jnp.exp(k))
            return vol * abs(vol)  # A negative volatility must not pass for a positive one.

        return steps.integral(signed_square)

    def _at(self, t: Array, price: Array) -> Array:
        vol = jnp.asarray(self.function(self.parameters, t, price), float)
        if vol.size != 1:
            raise ValueError(
                f"function returns shape {vol.shape}: return one volatility, and give a list of "
                "smiles for several assets"
            )
        return vol.reshape(())
