"""Running the batches of a book on this machine's threads or on a Dask cluster."""

import functools
import pickle
from collections.abc import Iterator
from typing import Any

import jax

from jaxasian._base import extras, host
from jaxasian._books.tasks import Outcome, Task, outcome_of
from jaxasian._pricing.batches import Batch

_MAX_THREADS = 8
"""One price keeps little more than one core busy, and each thread holds its own paths."""


def run(task: Task, batches: list[Batch], client: Any) -> Iterator[tuple[int, Outcome]]:
    """Yield each batch's number with its outcome, from a Dask `client` if there is one."""
    return _run_here(task, batches) if client is None else _run_on_dask(task, batches, client)


def _run_here(task: Task, batches: list[Batch]) -> Iterator[tuple[int, Outcome]]:
    return enumerate(host.on_threads(functools.partial(outcome_of, task), batches, _MAX_THREADS))


def _run_on_dask(task: Task, batches: list[Batch], client: Any) -> Iterator[tuple[int, Outcome]]:
    """Each task carries all its inputs, so the scheduler can run it again when a worker is lost."""
    distributed = extras.require("distributed", "dask")
    dumps = extras.require("cloudpickle", "dask").dumps

    # The scheduler unpickles every task, and need not have this package. A nested function is
    # pickled by value, and its argument is plain bytes until it reaches a worker.
    def price_trades(payload: bytes) -> Any:
        return pickle.loads(payload)()

    wide, shared, pickled, futures = task.float64, dumps(task), functools.cache(dumps), {}
    try:
        for number, batch in enumerate(batches):
            leaves, structure = jax.tree.flatten(batch.entries)
            form = pickled((batch.stages, structure))
            payload = pickle.dumps(functools.partial(_on_worker, wide, shared, form, leaves))
            futures[client.submit(price_trades, payload, pure=False)] = number
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except (distributed.KilledWorker, MemoryError) as error:
                yield futures[future], f"its task failed: {error}"
            except ModuleNotFoundError as error:
                message = f"a Dask worker cannot import {error.name}: install it on every worker"
                raise ImportError(message) from error
    finally:
        for future in futures:
            future.release()


def _on_worker(float64: bool, task: bytes, form: bytes, leaves: list[Any]) -> Outcome:
    stages, structure = _unpickle_once(form, float64)
    batch = Batch(stages, jax.tree.unflatten(structure, leaves), in_book=True)
    return outcome_of(_unpickle_once(task, float64), batch)


@functools.lru_cache(maxsize=256)
def _unpickle_once(data: bytes, float64: bool) -> Any:
    """A function from a user's script is a new object each time, and would be compiled again."""
    with jax.enable_x64(float64):  # A JAX array that it closes over takes the precision in force.
        return pickle.loads(data)
