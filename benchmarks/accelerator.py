"""Times, true errors and memory on whatever device JAX finds, beside the same machine's CPU.

It needs no peer and no extra, and runs from a clone that is not installed. Each measurement has a
fresh process with no cache. This process never imports JAX, which would take the device's memory.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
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
    "book": "200 trades under SSVI",
    "fit": "a fit to 100 quotes",
}
PRECISIONS = "float32", "float64"
FIGURES = "first", "warm", "true error", "memory"
NO_FLOAT64 = "no float64"


class Platform(NamedTuple):
    """Where a column is measured: on the CPU or not, and on which schedule."""

    name: str
    environment: dict[str, str]
    schedule: str = "native"

    def ask(self, *arguments: str, seconds: float) -> dict[str, Any]:
        """Run `accelerator_work.py`, and return what it printed last or why it failed."""
        if seconds <= 0:
            return {"failure": "out of time"}
        path = os.pathsep.join(filter(None, [str(HERE.parent), os.environ.get("PYTHONPATH")]))
        own = {"PYTHONPATH": path, "JAX_ENABLE_COMPILATION_CACHE": "false"} | self.environment
        command = [sys.executable, str(HERE / "accelerator_work.py"), *arguments]
        try:
            done = subprocess.run(
                command, env=os.environ | own, capture_output=True, text=True, timeout=seconds
            )
        except subprocess.TimeoutExpired:
            return {"failure": "out of time"}
        if done.returncode:
            return {"failure": f"exit status {done.returncode}", "log": done.stderr}
        return json.loads(done.stdout.splitlines()[-1])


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
        "--minutes", type=float, default=7.8, help="Rows that are not done by then are given up."
    )
    parser.add_argument(
        "--accelerator-schedule",
        action="store_true",
        help="Run an accelerator's code even if the device is a CPU.",
    )
    return parser.parse_args()


def main() -> int:
    options = read_options()
    options.output.touch()  # A file that cannot be written stops it before the work.
    deadline = time.monotonic() + 60 * options.minutes
    device = Platform("device", {}, "accelerator" if options.accelerator_schedule else "native")
    if "failure" in (machine := device.ask(seconds=60 * options.minutes)):
        sys.exit(machine.get("log") or machine["failure"])
    print(", ".join(f"{name}: {value}" for name, value in machine.items()), end="\n\n")

    on_cpu = machine["platform"] == "cpu"
    platforms = [Platform("CPU", {"JAX_PLATFORMS": "cpu"})]
    if options.accelerator_schedule or not on_cpu:
        platforms.insert(0, device)
    compared = len(platforms) > 1
    header = ["work", "precision", *(f"{x.name}: {name}" for x in platforms for name in FIGURES)]
    print_row(*header, *["times faster, warm"] * compared)
    print_row(*["---"] * (len(header) + compared))

    def measure(row: str, precision: str, on: Platform) -> dict[str, Any]:
        if precision == "float64" and on is device and not machine["float64"]:
            return {"failure": NO_FLOAT64}
        return on.ask(row, precision, on.schedule, seconds=deadline - time.monotonic())

    # Two measurements run at once, which on an accelerator's machine are one on each platform.
    shared = ThreadPoolExecutor(2)
    pools = {x.name: shared if on_cpu else ThreadPoolExecutor(1) for x in platforms}
    running = {
        (row, precision): {
            x.name: pools[x.name].submit(measure, row, precision, x) for x in platforms
        }
        for row in options.rows
        for precision in options.precisions
    }
    failures = set()
    try:
        for (row, precision), futures in running.items():
            results = {name: future.result() for name, future in futures.items()}
            record = {"row": row, "precision": precision, "schedule": device.schedule, **machine}
            with options.output.open("a") as file:
                print(json.dumps(record | {"results": results}), file=file)
            found = list(results.values())
            complete = all("warm" in x for x in found)
            ratio = f"{found[-1]['warm'] / found[0]['warm']:.3g}" if complete else ""
            figures = (cell for x in found for cell in cells(x))
            print_row(ROWS[row], precision, *figures, *[ratio] * compared)
            failures |= {x["failure"] for x in found if "failure" in x}
    finally:
        for pool in pools.values():
            pool.shutdown(cancel_futures=True)
    return int(bool(failures - {NO_FLOAT64}))


if __name__ == "__main__":
    sys.exit(main())
