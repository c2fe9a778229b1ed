"""Running a task in a fresh process with no cache, on this code or on the last release."""

import compileall
import contextlib
import inspect
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import print_table

ROOT, RELEASE = Path(__file__).resolve().parent.parent, "34efef3"
Rows = Callable[[Path], Iterator[list[Any]]]
"""Given the folder of the release, it yields some rows of a table."""


def python(source: Path, home: str, *arguments: str) -> tuple[bytes, float]:
    """Run Python on one version, with its cache in `home`. Return the output and the peak GB."""
    environment = os.environ | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": home}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, cwd=home) as process:
        output, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)  # type: ignore[union-attr]
    if status:
        raise subprocess.CalledProcessError(status, command)
    return output, usage.ru_maxrss / 1e6


def fresh(task: Callable[..., Any], source: Path = ROOT, *arguments: Any) -> tuple[Any, float]:
    """The result of a task, and the peak memory of its process in GB."""
    script = os.path.abspath(inspect.getfile(task))
    with tempfile.TemporaryDirectory() as home:
        output, memory = python(
            source, home, script, "--task", task.__name__, json.dumps(arguments)
        )
    return json.loads(output), memory


def in_turn(task: Callable[[], Any], release: Path, repeats: int = 3) -> np.ndarray:
    """The median results now and in the release, over several fresh processes each."""
    return np.median([[fresh(task, x)[0] for x in (ROOT, release)] for _ in range(repeats)], axis=0)


@contextlib.contextmanager
def released() -> Iterator[Path]:
    """A folder that holds the release, which is taken from this repository's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxasian"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        for source in (ROOT, Path(folder)):  # An installed package comes with its bytecode.
            compileall.compile_dir(source / "jaxasian", quiet=1)
        yield Path(folder)


def main(*groups: Rows) -> None:
    """Print the groups of rows that the command line names, or all. Or else run one task."""
    if sys.argv[1:2] == ["--task"]:
        task = getattr(sys.modules["__main__"], sys.argv[2])
        print(json.dumps(task(*json.loads(sys.argv[3]))))
        return
    chosen = [x for x in groups if x.__name__ in sys.argv or not sys.argv[1:]]
    with released() as release:
        rows = (row for group in chosen for row in group(release))
        print_table(["task", "jaxasian", "compared with", "ratio"], rows)
