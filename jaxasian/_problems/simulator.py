"""The one loop that turns Gaussian steps into the states of a scheme. It knows no payoff."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import devices, loops
from jaxasian._base.numerics import running_sum
from jaxasian._base.pytree import evolve, record
from jaxasian._problems.scheme import RICHARDSON, Scheme, strides


@record
class Simulator:
    """A scheme on nested grids, whose `R` steps are listed grid after grid, finest first.

    Attributes:
        scheme: The rule of the steps.
        rows: What it needs for each of the `R` steps.
        spans: The length of each of the `S` steps of the finest grid.
    """

    scheme: Scheme
    rows: Any
    spans: Array

    @classmethod
    def of(cls, scheme: Scheme, rows: Any, spans: Array) -> "Simulator":
        """Make it from `rows` that have an axis for the grids, each padded to `S` steps."""
        counts = len(spans) // strides(scheme.order)

        def listed(x: Array) -> Array:
            return jnp.concatenate([x[grid, :count] for grid, count in enumerate(counts)])

        return cls(scheme, jax.tree.map(listed, rows), spans)

    @property
    def strides(self) -> np.ndarray:
        """How many of the finest steps make one step of each grid."""
        return strides(self.scheme.order)

    @property
    def counts(self) -> np.ndarray:
        """The number of steps of each grid."""
        return len(self.spans) // self.strides

    @property
    def firsts(self) -> np.ndarray:
        """Where each grid begins among the `R` steps."""
        return self.counts.cumsum() - self.counts

    @property
    def rules(self) -> np.ndarray:
        """The weights of the grids in Richardson's extrapolation, and in one of lower order."""
        return np.array(RICHARDSON[self.scheme.order])

    def for_first_derivatives(self) -> "Simulator":
        """Any quicker form of it, for paths that are not differentiated twice."""
        return evolve(self, rows=self.scheme.for_first_derivatives(self.rows))

    def with_drift(self, drift: Array) -> "Simulator":
        """The same for Gaussian steps that hold a quanto's `drift`, of shape `(S, D)`."""
        return evolve(self, rows=self.scheme.with_drift(self.rows, self.on_each_grid(drift)))

    def periods(self) -> tuple[Array, Array]:
        """The time from today to the start and to the end of each of the `R` steps."""
        edges = jnp.append(0.0, running_sum(self.spans))
        ends = np.concatenate([np.arange(x, len(edges), x) for x in self.strides])
        return edges[ends - np.repeat(self.strides, self.counts)], edges[ends]

    def on_each_grid(self, steps: Array) -> Array:
        """Add up a table with a row for each of the finest steps over each of the `R` steps."""
        tables = [steps]
        for _ in self.counts[1:]:
            tables.append(tables[-1][::2] + tables[-1][1::2])
        return jnp.concatenate(tables)

    def states(self, start: Any, noise: Array) -> Any:
        """The state after each of the `R` steps, given the finest Gaussian steps, `(S, D, P)`."""
        restarts = np.isin(np.arange(self.counts.sum()), self.firsts)
        lasting, noise = self.on_each_grid(self.spans) > 0, self.on_each_grid(noise)
        return take_steps(self.scheme, start, self.rows, noise, lasting, restarts)

    def states_on(self, grid: Array, start: Any, path: Array) -> Any:
        """The state after each step of one grid, given a Gaussian path. The last one repeats."""
        stride, size = jnp.asarray(self.strides)[grid], len(self.spans)
        places = jnp.asarray(self.firsts)[grid] + jnp.minimum(np.arange(size), size // stride - 1)
        rows, spans = jax.tree.map(lambda x: x[places], (self.rows, self.on_each_grid(self.spans)))
        ends = jnp.minimum(stride * np.arange(1, size + 1), size) - 1
        lasting = (spans > 0) & (stride * np.arange(size) < size)
        noise = jnp.diff(path[ends], axis=0, prepend=0.0)
        return take_steps(self.scheme, start, rows, noise, lasting)


@partial(jax.jit, inline=True)  # All uses share one trace.
def take_steps(
    scheme: Scheme, start: Any, rows: Any, noise: Array, lasting: Array, restarts: Any = None
) -> Any:
    """Stack the state after each Gaussian step of the `noise`. Only `lasting` steps count.

    Those that `restarts` marks begin a new grid, and so are taken from the `start`. Without such
    marks there is one grid, whose many steps of padding a CPU skips. An accelerator takes longer
    over the branch than over the step.
    """

    # Without this inner checkpoint, all that a step's derivative needs would pass between branches.
    one_step = jax.checkpoint(lambda *x: scheme.step(*x), prevent_cse=False)

    def period(state: Any, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        row, noise, lasts, restart = inputs
        before = state
        if restart is not None:
            before = jax.tree.map(partial(jnp.where, restart), start, state)
        if restart is None and devices.schedule.value != "accelerator":
            later = loops.switch(lasts, [lambda state, *_: state, one_step], state, row, noise)
        else:
            later = jax.tree.map(partial(jnp.where, lasts), scheme.step(before, row, noise), before)
        return later, state  # A loop that put out its new state would compute it twice.

    inputs = rows, noise, lasting, restarts
    last, earlier = loops.scan(jax.checkpoint(period, prevent_cse=False), start, inputs, unroll=2)
    return jax.tree.map(lambda x, y: jnp.concatenate([x[1:], y[None]]), earlier, last)


def with_start(start: Any, states: Any) -> Any:
    """Put the state today before the later ones."""
    return jax.tree.map(lambda x, later: jnp.concatenate([x[None], later]), start, states)
