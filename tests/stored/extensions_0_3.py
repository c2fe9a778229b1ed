"""Dynamics and a payoff of a user's own, as release 0.3 had them written."""

import jax
import jax.numpy as jnp

from jaxasian.extend import Diffusion, Payment, Payoff, record


@record
class SABR(Diffusion):
    vol: float  # Vega moves the field of this name.
    nu: float
    rho: float

    drivers = 2

    def start(self):
        return 0.0, self.vol

    def step(self, state, t, dt, dw):
        log_price, vol = state
        dz = self.rho * dw[0] + jnp.sqrt(1 - self.rho**2) * dw[1]
        log_price += vol * dw[0] - vol**2 * dt / 2
        return log_price, vol * jnp.exp(self.nu * dz - self.nu**2 * dt / 2)

    def read(self, state):
        return jnp.exp(state[0])


@record
class Redemption(Payment):
    times: jax.Array
    trigger: float

    def amount(self, prices):
        return 1.0

    def conditions(self, prices):  # Below the trigger until the last date, and above it then.
        above = prices.mean(axis=1) - self.trigger
        return jnp.append(-above[:-1], above[-1])


@record
class Delivery(Redemption):
    def amount(self, prices):
        return prices[-1].mean()

    def conditions(self, prices):
        return self.trigger - prices.mean(axis=1)


@record
class Autocallable(Payoff):
    times: list[float]
    trigger: float
    coupon: float

    def payments(self):
        counts = range(1, len(self.times) + 1)
        early = [(100 + n * self.coupon, Redemption(self.times[:n], self.trigger)) for n in counts]
        return [*early, (1, Delivery(self.times, self.trigger))]
