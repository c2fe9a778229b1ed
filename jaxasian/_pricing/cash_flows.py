"""A note's expected cash flows, its chances of redemption and its expected life."""

from operator import itemgetter

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.redeemable import NoteFlows
from jaxasian._estimators.method import Method
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import checked_payoff, checked_terms
from jaxasian._pricing.price import price
from jaxasian._results.cash_flows import ExpectedCashFlows


@standard_modes()
def cash_flows(
    note: Payoff, market: Market, method: Method | None = None, *, key: Array
) -> ExpectedCashFlows:
    """Estimate what a note pays on each date, the chance that it ends there, and its expected life.

    All come from one set of paths, each with its error, and can be differentiated. The `note` is an
    `Autocallable` or a `TargetRedemption`, or a `Strip` of one such note for its notional. The
    other arguments are those of `price`.

    Examples:
        >>> import jax, jaxasian as ja
        >>> note, market = ja.Autocallable([0.5, 1.0], 100, 1.0), ja.BlackScholes(100, 0.2)
        >>> found = ja.cash_flows(note, market, key=jax.random.key(0))
        >>> print(f"{found.redemption.value[0]:.2f} {found.life.value:.2f}")
        0.47 0.76
    """
    notional, flows = flows_of(note, market, method)
    paid = jnp.asarray(flows.note.paid_at())
    count = len(paid)
    life = jnp.append(jnp.zeros(count), jnp.maximum(paid, 0.0))
    weights = jnp.append(jnp.full(count, notional), jnp.full(count, 1 + 0 * notional))
    reports = jnp.vstack([jnp.diag(weights), life + 0 * notional]).reshape(-1, 2, count)
    found = jax.vmap(lambda x: price(evolve(flows, report=x), market, method, key=key))(reports)
    parts = slice(count), slice(count, -1), -1
    return ExpectedCashFlows(paid, *(jax.tree.map(itemgetter(x), found) for x in parts))


def flows_of(note: Payoff, market: Market, method: Method | None) -> tuple[Array, NoteFlows]:
    """Check the arguments, and return a note's notional and its cash flows.

    The notional is NaN if the note is traced and has failed a check.
    """
    (notional, flows), *others = checked_payoff(note, market, method).payments()
    if others or not isinstance(flows, NoteFlows):
        raise ValueError(
            f"note is a {type(note).__name__}: give an Autocallable or a TargetRedemption"
        )
    if not is_traced(flows):
        checked_terms(flows, market)
    return notional, flows
