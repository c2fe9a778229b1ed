"""Books on Dask, as users run them: from a script and from the command line, in new processes."""

import csv
import json
import math
import subprocess
import sys
import time

import distributed
import jax.numpy as jnp
import pytest
from support import KEY, ROOT, approx

import jaxasian as ja
from jaxasian._cli.run import run

SCRIPT = """
import sys
import distributed, jax, jax.numpy as jnp, numpy as np
import jaxasian as ja

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_threefry_partitionable", False)


@ja.extend.record
class Flat(ja.extend.Curve):
    level: float

    def __call__(self, t):
        return self.level + 0 * jnp.asarray(t)


def vol(level, t):
    if "distributed.worker" in sys.modules and distributed.worker.thread_state.__dict__:
        with open(log_path, "a") as log:
            log.write("traced\\n")
    return level * (1 + t)


log_path = sys.argv[2]
market = ja.BlackScholes(100, ja.FunctionCurve(vol, 0.2), rate=Flat(0.02))
options = [ja.AsianBasket([0.5, 1.0], 80 + i / 4) for i in range(160)]
key = jax.random.key(0)
with distributed.Client(sys.argv[1], set_as_default=False) as client:
    ja.price_book(options[:1], market, key=key, client=client)
    once = open(log_path).read().count("traced")
    there = ja.price_book(options, market, key=key, client=client)
assert once and open(log_path).read().count("traced") == once, "a later task compiled again"
here = ja.price_book(options, market, key=key)
assert not there.errors
np.testing.assert_allclose(there.price.samples, here.price.samples, rtol=1e-13)
"""

SCHEDULER = """
import asyncio, sys
sys.modules["jaxasian"] = sys.modules["jax"] = None  # Importing either is now an error.
import distributed


async def main():
    options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with distributed.Scheduler(scheduler_file=sys.argv[1], **options) as scheduler:
        await scheduler.finished()


asyncio.run(main())
"""


@pytest.mark.slow
def test_the_book_command_on_a_scheduler(cluster, tmp_path):
    (tmp_path / "book.csv").write_text(
        "trade,strike,end,average,WTI\n"
        + "".join(f"t{k},{k},0.25,geometric,1\n" for k in range(60, 99))
    )

    def results(*options):
        command = [sys.executable, "-m", "jaxasian", "book", "book.csv", *options]
        subprocess.run(
            [*command, "--market", ROOT / "examples/market.toml"], cwd=tmp_path, check=True
        )
        rows = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
        return [float(row["price"]) for row in rows]

    before = cluster.scheduler.n_tasks
    assert results("--scheduler", cluster.scheduler_address) == approx(results(), rel=1e-13)
    assert cluster.scheduler.n_tasks - before == 3


@pytest.mark.slow
def test_the_ladder_command_on_a_scheduler(cluster, tmp_path, capsys):
    (tmp_path / "book.csv").write_text("trade,strike,end,average,WTI\ncall,80,0.25,geometric,1")
    command = ["ladder", f"{tmp_path}/book.csv", "--market", f"{ROOT}/examples/market.toml"]
    before, tables = cluster.scheduler.n_tasks, []
    for options in ["--scheduler", cluster.scheduler_address], []:
        assert run(command + options) == 0
        tables.append(capsys.readouterr().out)
    assert tables[0] == tables[1] and cluster.scheduler.n_tasks > before


@pytest.mark.slow
def test_a_scripts_own_curves_on_a_scheduler_that_lacks_the_package(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    found = tmp_path / "scheduler.json"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": tmp_path}
    processes = [subprocess.Popen([sys.executable, "-c", SCHEDULER, found], **quiet)]
    try:
        worker = "-m distributed.cli.dask_worker --host 127.0.0.1 --nthreads 1 --no-nanny"
        more = "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", found
        processes.append(subprocess.Popen([sys.executable, *worker.split(), *more], **quiet))
        for _ in range(600):
            if found.exists() and "address" in found.read_text():
                break
            time.sleep(0.1)
        address = json.loads(found.read_text())["address"]
        command = [sys.executable, "script.py", address, tmp_path / "log"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_an_array_that_a_function_closes_over_keeps_its_precision(cluster):
    level = jnp.asarray(1 / 3)
    market = ja.BlackScholes(100, ja.FunctionCurve(lambda p, t: p * level, 1.0))
    options = [ja.AsianBasket([1.0], 100, average="geometric")]
    with distributed.Client(cluster, set_as_default=False) as client:
        there = ja.price_book(options, market, key=KEY, client=client)
    assert there.price.value[0] == approx(100 * math.erf(1 / 6 / 2**0.5), rel=1e-13)
