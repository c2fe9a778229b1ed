"""What a user sees, and can do, while a command works."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import jax.numpy as jnp
import pytest
from support import ROOT

import jaxasian as ja

pty = pytest.importorskip("pty")
# A test runner in the background ignores Ctrl-C, and its children would inherit that.
LAUNCH = (
    "import os, signal, sys; signal.signal(2, signal.SIG_DFL); os.execv(sys.argv[1], sys.argv[1:])"
)


@contextlib.contextmanager
def command(*arguments, **streams):
    """A command with no cache, so that it has to compile."""
    with subprocess.Popen(
        [sys.executable, "-c", LAUNCH, sys.executable, "-m", "jaxasian", *map(str, arguments)],
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": ""},
        stdout=subprocess.PIPE,
        **streams,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("wait", [0.7, pytest.param(4, marks=pytest.mark.slow)])
def test_ctrl_c_stops_importing_and_compiling(wait):
    trade = ROOT / "examples/paper.toml"
    with command("price", trade, "--greeks", stderr=subprocess.PIPE) as process:
        time.sleep(wait)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=20) == (b"", b"error: interrupted\n")
        assert process.returncode == 130


@pytest.mark.slow
def test_a_terminal_shows_the_work_and_is_left_clean():
    (screen, terminal), shown = pty.openpty(), b""
    with command("price", ROOT / "examples/seasoned.toml", stderr=terminal) as process:
        os.close(terminal)
        with contextlib.suppress(OSError):  # Linux raises once the other end is closed.
            while data := os.read(screen, 1024):
                shown += data
        assert process.stdout.read().startswith(b"price")
    assert (
        b"  compiling and pricing" in shown
        and shown.rstrip(b"\r").endswith(b" ")
        and b"\n" not in shown
    )


def test_a_plot_takes_names_with_dollar_signs(tmp_path):
    delta = ja.Estimate(jnp.ones(2), jnp.ones(2)).labelled(("US$ & C$", "$\\frac$"))
    ja.CrossCheck({"$a_$": delta, "b": delta}, {}, {}, 3.0).plot().savefig(tmp_path / "check.png")
    assert (tmp_path / "check.png").stat().st_size > 1000
