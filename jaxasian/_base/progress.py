"""One line on standard error that says how far the work has come."""

import contextlib
import shutil
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from jaxasian._base.devices import is_staging

_PATIENCE = 2.0
"""The seconds before a command shows that it is working."""
_TICK = 0.2
"""The seconds between two updates of its line."""

_commands: list[Any] = []
"""The line of the running command, if there is one."""


@contextlib.contextmanager
def progress_line(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function that rewrites the line. By default there is one only on a terminal.

    There is none under `jit`, where the work is done later.
    """
    if _commands:
        yield report
    elif (sys.stderr.isatty() if wanted is None else wanted) and not is_staging():
        with _line(bar_format="{desc}") as line:
            yield line.set_description_str
    else:
        yield _show_nothing


Progress = Callable[[int], None] | bool | None
"""Whether to show a bar, by default on a terminal, or else a function that counts trades done."""


@contextlib.contextmanager
def counting(wanted: Progress, trades: int, passes: int) -> Iterator[Callable[[int], None]]:
    """Yield the function to call with the trades just finished, in so many passes over a book."""
    done = 0
    with progress_line(False if callable(wanted) else wanted) as show:

        def advance(count: int) -> None:
            nonlocal done
            done += count
            if callable(wanted):
                wanted(done // passes - (done - count) // passes)
            elif show is not _show_nothing:
                bar = _bar(done, trades * passes)
                show(f"compiling and pricing {trades:,} trades: {bar}")

        advance(0)
        yield advance


def _bar(done: int, total: int) -> str:
    from tqdm import tqdm

    layout = "{percentage:3.0f}% |{bar:20}|"
    return tqdm.format_meter(done, total or 1, 0, ascii=True, bar_format=layout)


def _show_nothing(text: str) -> None:
    """Stand in for a line that is not wanted."""


def while_showing(command: Callable[[], int]) -> int:
    """Run a command on a thread, so that this one can show its time and answer Ctrl-C at once."""
    options = {"delay": _PATIENCE, "miniters": 0, "leave": False, "disable": None}
    with _line(bar_format="{elapsed}  {desc}", **options) as line, ThreadPoolExecutor(1) as thread:
        _commands.append(line)
        status = thread.submit(command)
        while wait([status], _TICK).not_done:
            line.update(0)
    return status.result()


def report(activity: str) -> None:
    """Say what the running command, if there is one, is doing now."""
    for line in _commands:
        line.set_description_str(activity, refresh=False)


@contextlib.contextmanager
def cleared() -> Iterator[None]:
    """Keep the line out of the way of other output."""
    for line in _commands:
        line.clear()
    yield


def _line(**options: Any) -> Any:
    from tqdm import tqdm  # Pricing does not need it.

    size = shutil.get_terminal_size()  # On a terminal that reports no size, tqdm shows nothing.
    return tqdm(ncols=size.columns - 1, nrows=size.lines, **options)
