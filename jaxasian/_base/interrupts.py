"""Ending the `jaxasian` command as soon as Ctrl-C is pressed."""

import os
import signal
import sys
from pathlib import Path

INTERRUPTED = 130
"""The exit status that shells give to a program that Ctrl-C has ended."""


def exit_on_interrupt() -> None:
    """End the process at Ctrl-C. A `KeyboardInterrupt` would wait for XLA to finish compiling."""

    def stop(*_: object) -> None:
        os.write(2, b"\n" * os.isatty(2) + b"error: interrupted\n")
        os._exit(INTERRUPTED)

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, stop)


_AS_COMMAND = Path(sys.argv[0]).name in ("jaxasian", "jaxasian.exe")
# The package imports this module first, because importing JAX takes seconds.
if _AS_COMMAND or sys.orig_argv[1:3] == ["-m", "jaxasian"]:
    exit_on_interrupt()
