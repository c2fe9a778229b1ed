"""Times, true errors and memory on whatever device JAX finds, beside the same machine's CPU.

It needs no peer and no extra, and runs from a clone that is not installed. Each measurement has a
fresh process with no cache. Several make their first calls side by side, and then each is timed
warm with the machine to itself. This process never imports JAX, which would hold the device.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).resolve().parent
ROWS = {
    "conditional": "paper, `Conditional`",
    "conditional-wide": "paper, `Conditional`, 2 x 2^20 points",
    "lt": "paper, `LT` and `Sobol`",
    "lt-wide": "paper, `LT` and `Sobol`, 2 x 2^20 points",
    "gradient": "paper, `jax.grad`",
    "smiles": "3 assets under SSVI",
    "heston": "Heston",
    "barrier": "a barrier's `greeks`",
    "note": "an autocallable under SSVI",
    "note-wide": "the same on 2^20 paths",
    "note-greeks": "its `greeks`",
    "book": "200 trades under SSVI",
    "fit": "`fit_smile` on 100 quotes",
    "correlation-fit": "`fit_local_correlation`, 4 assets",
    "leverage-fit": "`fit_leverage`",
}
PRECISIONS = "float32", "float64"
FIGURES = "first", "warm", "true error", "memory"
SETTINGS = {"JAX_ENABLE_COMPILATION_CACHE": "false", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


class Platform(NamedTuple):
    """Where a column is measured: on the CPU or not, and on which schedule."""

    name: str
    environment: dict[str, str]
    schedule: str = "native"


class Worker:
    """A process of `accelerator_work.py`, and the `figures` that it has printed."""

    def __init__(self, on: Platform, arguments: list[str], deadline: float) -> None:
        path = os.pathsep.join(filter(None, [str(HERE.parent), os.environ.get("PYTHONPATH")]))
        self.figures: dict[str, Any] = {}
        self._deadline, self._log = deadline, tempfile.TemporaryFile("w+")  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, str(HERE / "accelerator_work.py"), *arguments],
            env=os.environ | SETTINGS | {"PYTHONPATH": path} | on.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
        )
        timer = threading.Timer(deadline - time.monotonic(), self._process.kill)
        timer.daemon = True
        timer.start()

    def read(self) -> dict[str, Any]:
        """Wait for its next figures, or for the reason why there are none."""
        if line := self._process.stdout.readline():
            self.figures |= json.loads(line)
        elif time.monotonic() >= self._deadline:
            self.figures = {"failure": "out of time"}
        else:
            self._log.seek(0)
            failure = f"exit status {self._process.wait()}"
            self.figures = {"failure": failure, "log": self._log.read()}
        return self.figures

    def finish(self) -> dict[str, Any]:
        """Let it make its warm calls."""
        if "failure" not in self.figures:
            with contextlib.suppress(BrokenPipeError):  # `read` then says why.
                print(file=self._process.stdin, flush=True)
            self.read()
        self.wait()
        return self.figures

    def wait(self) -> None:
        """Wait until it has let go of the device."""
        self._process.wait()


def cells(found: dict[str, Any]) -> list[str]:
    if "failure" in found:
        print(found.get("log", ""), end="", file=sys.stderr)
        return [found["failure"], "", "", ""]
    seconds = found["first"], found["warm"]
    times = [f"{x:.3g} s" if x >= 1 else f"{1e3 * x:.3g} ms" for x in seconds]
    return [*times, f"{found['true error']:.0e}", f"{found['memory']:.2f} GB"]


def print_row(*row: str) -> None:
    print("| " + " | ".join(row) + " |", flush=True)


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--precisions", nargs="+", choices=PRECISIONS, default=PRECISIONS)
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("accelerator.jsonl"),
        help="The file that each row is appended to as it comes, as a line of JSON.",
    )
    parser.add_argument(
        "--minutes", type=float, default=15, help="Rows that are not done by then are given up."
    )
    parser.add_argument(
        "--accelerator-schedule",
        action="store_true",
        help="Run an accelerator's code even if the device is a CPU.",
    )
    return parser.parse_args()


def measured(
    cases: list[tuple[str, str]], platforms: list[Platform], at_once: int, deadline: float
) -> Iterator[dict[str, dict[str, Any]]]:
    """Yield the figures of each row and precision on each platform."""
    for start in range(0, len(cases), at_once):
        workers = [
            {on.name: Worker(on, [*case, on.schedule], deadline) for on in platforms}
            for case in cases[start : start + at_once]
        ]
        for worker in (x for case in workers for x in case.values()):
            worker.read()
        for case in workers:
            yield {name: worker.finish() for name, worker in case.items()}


def main() -> int:
    options = read_options()
    options.output.touch()  # A file that cannot be written stops it before the work.
    deadline = time.monotonic() + 60 * options.minutes
    device = Platform("device", {}, "accelerator" if options.accelerator_schedule else "native")
    probe = Worker(device, [], deadline)
    if "failure" in (machine := probe.read()):
        sys.exit(machine.get("log") or machine["failure"])
    probe.wait()
    print(", ".join(f"{name}: {value}" for name, value in machine.items()), end="\n\n")

    platforms = [Platform("CPU", {"JAX_PLATFORMS": "cpu"})]
    if options.accelerator_schedule or machine["platform"] != "cpu":
        platforms.insert(0, device)
    compared = len(platforms) > 1
    header = ["work", "precision", *(f"{x.name}: {name}" for x in platforms for name in FIGURES)]
    print_row(*header, *["times faster, warm"] * compared)
    print_row(*["---"] * (len(header) + compared))

    precisions = [x for x in options.precisions if x == "float32" or machine["float64"]]
    cases = [(row, precision) for row in options.rows for precision in precisions]
    # There is a process for every two cores, but only one can have a TPU.
    processes = max(2, machine["CPU cores"] // 2)
    at_once = 1 if machine["platform"] == "tpu" else processes // len(platforms)
    failed = False
    for (row, precision), results in zip(
        cases, measured(cases, platforms, at_once, deadline), strict=True
    ):
        record = {"row": row, "precision": precision, "schedule": device.schedule, **machine}
        with options.output.open("a") as file:
            print(json.dumps(record | {"results": results}), file=file)
        found = list(results.values())
        complete = all("warm" in x for x in found)
        ratio = f"{found[-1]['warm'] / found[0]['warm']:.3g}" if complete else ""
        figures = (cell for x in found for cell in cells(x))
        print_row(ROWS[row], precision, *figures, *[ratio] * compared)
        failed |= not complete
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
