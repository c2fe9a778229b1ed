"""One line on standard error that says how far a fit has come."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_line(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function that rewrites the line. By default there is one only on a terminal."""
    shown, width = sys.stderr.isatty() if wanted is None else wanted, 0

    def show(text: str) -> None:
        nonlocal width
        if shown:
            print(f"\r{text:<{width}}", end="", file=sys.stderr, flush=True)
            width = len(text)

    try:
        yield show
    finally:
        if width:
            print(file=sys.stderr)
