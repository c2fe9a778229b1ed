"""Reading a traced program."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

_LOOPS = "scan", "while"


def dependent_operations(
    program: Jaxpr, inputs: Iterable[Any] | None = None, *, closed: str = ""
) -> Iterator[JaxprEqn]:
    """Yield the operations that depend on some `inputs` of a program, by default on any.

    Those in inner programs are included, unless the primitive that holds them is named `closed`.
    """
    reached = set(map(id, program.invars if inputs is None else inputs))
    for operation in program.eqns:
        marks = [id(x) in reached for x in operation.invars]
        if not any(marks):
            continue
        reached.update(map(id, operation.outvars))
        yield operation
        name = operation.primitive.name
        for inner in jaxprs_in_params(operation.params) if name != closed else ():
            if len(inner.invars) != len(marks):
                own = inner.invars
            else:
                own = list(itertools.compress(inner.invars, marks))
                # A loop's state may come to depend on the inputs, though it starts without them.
                own += _state(operation, inner)
            yield from dependent_operations(inner, own, closed=closed)


def _state(operation: JaxprEqn, body: Jaxpr) -> list[Any]:
    if operation.primitive.name not in _LOOPS:
        return []
    results = [x.aval for x in body.outvars]
    return [x for x in body.invars if x.aval in results]
