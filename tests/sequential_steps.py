"""Counting the steps of a traced program that an accelerator has to take one after another."""

import jax
from jax.extend.core import jaxprs_in_params


def sequential_steps(function, *arguments):
    """A loop of known length counts each turn, and any other loop counts once."""
    return _steps(jax.make_jaxpr(function)(*arguments).jaxpr)


def _steps(program):
    total = 0
    for equation in program.eqns:
        inner = list(map(_steps, jaxprs_in_params(equation.params)))
        if equation.primitive.name == "scan":
            total += equation.params["length"] * max(1, *inner)
        elif equation.primitive.name == "while":
            total += max(1, sum(inner))
        elif platforms := equation.params.get("branches_platforms"):
            total += inner[platforms.index(None)]
        else:
            total += max(inner, default=0)
    return total
