"""Ending the `jaxasian` command as soon as Ctrl-C is pressed.

Python raises `KeyboardInterrupt` only between the main thread's instructions. So it would wait for
XLA to finish compiling, and some imports would swallow it. A thread of its own listens instead.
"""

import os
import signal
import socket
import sys
import threading
from pathlib import Path

from jaxasian._base import progress

INTERRUPTED = 130
"""The exit status that shells give to a program that Ctrl-C has ended."""


def exit_on_interrupt() -> None:
    """Take over Ctrl-C for the rest of the process, unless someone else has done so."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    receiver, sender = socket.socketpair()  # Windows cannot wake a pipe.
    sender.setblocking(False)

    def listen() -> None:
        while signal.SIGINT not in receiver.recv(64):
            pass
        with progress.cleared():
            os.write(2, b"error: interrupted\n")
            os._exit(INTERRUPTED)

    signal.set_wakeup_fd(sender.detach())
    signal.signal(signal.SIGINT, lambda number, frame: None)
    threading.Thread(target=listen, daemon=True).start()


def is_the_command() -> bool:
    """Whether this process is `jaxasian ...` or `python -m jaxasian ...`."""
    arguments = getattr(sys, "argv", None) or [""]
    if arguments[0] == "-m":  # Python names the module only once it has imported its package.
        return sys.orig_argv[-len(arguments)] in ("jaxasian", "-mjaxasian")
    return Path(arguments[0]).name in ("jaxasian", "jaxasian.exe")


# The package imports this module first, because importing JAX takes seconds.
if is_the_command():
    exit_on_interrupt()
