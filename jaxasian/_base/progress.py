"""One line on standard error that says how far the work has come."""

import contextlib
import itertools
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator

_PATIENCE, _TICK = 2.0, 0.2
"""The seconds before a command shows that it is working, and between two updates."""


class _Line:
    """A line of a terminal that is written over. Whoever writes to it holds the `lock`."""

    def __init__(self) -> None:
        self.lock, self.width = threading.RLock(), 0
        self.activity: str | None = None
        """What a running command is doing, or None outside a command."""

    def write(self, text: str) -> None:
        with self.lock:
            print(f"\r{text:<{self.width}}", end="", file=sys.stderr, flush=True)
            self.width = len(text)

    def finish(self, *, keep: bool) -> None:
        with self.lock:
            if self.width:
                end = "\n" if keep else f"\r{'':<{self.width}}\r"
                print(end=end, file=sys.stderr, flush=True)
            self.width = 0


_line = _Line()


@contextlib.contextmanager
def progress_line(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function that rewrites the line. By default there is one only on a terminal."""
    if (before := _line.activity) is not None:
        yield report
        report(before)
    elif sys.stderr.isatty() if wanted is None else wanted:
        try:
            yield _line.write
        finally:
            _line.finish(keep=True)
    else:
        yield lambda text: None


@contextlib.contextmanager
def ticking() -> Iterator[None]:
    """On a terminal, show what a command is doing and for how long, even while XLA compiles."""
    start, done = time.monotonic(), threading.Event()

    def tick() -> None:
        waits = itertools.chain([_PATIENCE], itertools.repeat(_TICK))
        for wait, mark in zip(waits, itertools.cycle("|/-\\")):
            if done.wait(wait):
                return
            text = f"{mark} {time.monotonic() - start:.0f} s  {_line.activity}"
            _line.write(text[: shutil.get_terminal_size().columns - 1])

    _line.activity, thread = "starting", threading.Thread(target=tick, daemon=True)
    if sys.stderr.isatty():
        thread.start()
    try:
        yield
    finally:
        done.set()
        if thread.ident is not None:
            thread.join()
        _line.activity = None
        _line.finish(keep=False)


def report(activity: str) -> None:
    """Say what the running command, if there is one, is doing now."""
    if _line.activity is not None:
        _line.activity = activity


@contextlib.contextmanager
def cleared() -> Iterator[None]:
    """Keep the line out of the way of other output."""
    with _line.lock:
        _line.finish(keep=False)
        yield
