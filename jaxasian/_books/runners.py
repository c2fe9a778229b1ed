"""Running the batches of a book on this machine's threads or on a Dask cluster."""

import concurrent.futures
import functools
import os
import pickle
from collections.abc import Iterator
from typing import Any

import jax

from jaxasian._base import extras
from jaxasian._books.tasks import Outcome, Setting, Shape, Trade, price_batch

Batch = tuple[Shape, list[Trade]]

_MAX_THREADS = 8
"""One price keeps little more than one core busy, and each thread holds its own paths."""


def run_here(setting: Setting, batches: list[Batch]) -> Iterator[list[Outcome]]:
    """Yield the outcomes of each batch, priced on a pool of threads."""
    device = jax.config.values["jax_default_device"]

    def run(batch: Batch) -> list[Outcome]:
        with jax.default_device(device):  # A new thread does not inherit the caller's choice.
            return price_batch(setting, *batch)

    pool = concurrent.futures.ThreadPoolExecutor(min(_MAX_THREADS, os.cpu_count() or 1))
    try:
        yield from pool.map(run, batches)
    finally:
        pool.shutdown(cancel_futures=True)


def run_on_dask(setting: Setting, batches: list[Batch], client: Any) -> Iterator[list[Outcome]]:
    """Yield the outcomes of each batch as the workers of a `distributed.Client` finish it.

    Each task carries all its inputs, so the scheduler can run it again when a worker is lost.
    """
    distributed = extras.require("distributed", "dask")
    dumps = extras.require("cloudpickle", "dask").dumps

    # The scheduler unpickles every task, and need not have this package. A nested function is
    # pickled by value, and its argument is plain bytes until it reaches a worker.
    def price_trades(payload: bytes) -> Any:
        return pickle.loads(payload)()

    shared, shapes = dumps(setting), {shape: dumps(shape) for shape in dict(batches)}
    futures = {}
    try:
        for shape, trades in batches:
            payload = pickle.dumps(functools.partial(_on_worker, shared, shapes[shape], trades))
            futures[client.submit(price_trades, payload, pure=False)] = trades
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except (distributed.KilledWorker, MemoryError) as error:
                yield [(trade.place, f"its task failed: {error}") for trade in futures[future]]
            except ModuleNotFoundError as error:
                message = f"a Dask worker cannot import {error.name}: install it on every worker"
                raise ImportError(message) from error
    finally:
        for future in futures:
            future.release()


def _on_worker(setting: bytes, shape: bytes, trades: list[Trade]) -> list[Outcome]:
    return price_batch(_unpickle_once(setting), _unpickle_once(shape), trades)


@functools.lru_cache(maxsize=256)
def _unpickle_once(data: bytes) -> Any:
    """A function from a user's script is a new object each time, and would be compiled again."""
    return pickle.loads(data)
