"""Your own training loop around `price`: the volatility that gives a quote."""

import jax
import optax

import jaxasian as ja

option, quote = ja.AsianBasket([0.25, 0.5, 0.75, 1.0], 100), 9.0


def loss(free: jax.Array) -> jax.Array:
    market = ja.BlackScholes(100, ja.transforms.positive(free), rate=0.03)
    return (ja.price(option, market, key=jax.random.key(0)).value - quote) ** 2


optimizer, gradient = optax.adam(0.05), jax.jit(jax.value_and_grad(loss))
state = optimizer.init(free := ja.transforms.positive_inverse(0.2))
for _ in range(200):
    miss, slope = gradient(free)
    updates, state = optimizer.update(slope, state)
    free = optax.apply_updates(free, updates)
print(f"volatility {ja.transforms.positive(free):.4f}, squared miss {miss:.1e}")
