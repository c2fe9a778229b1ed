"""The command line's store of compiled programs."""

import os
import subprocess
import sys

import pytest

from jaxasian._cli import cache

TRADE = """format = 1
[market]
spot = 100
vol = 0.2
[contract]
times = [0.5, 1]
strike = 100
"""


@pytest.mark.slow
def test_a_truncated_program_is_replaced_in_silence(tmp_path):
    (tmp_path / "trade.toml").write_text(TRADE)
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}

    def run():
        done = subprocess.run(
            [sys.executable, "-m", "jaxasian", "price", "trade.toml"],
            cwd=tmp_path,
            env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0 and not done.stderr
        return done.stdout

    first = run()
    largest = max((tmp_path / "jaxasian").iterdir(), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:100])
    assert run() == first and largest.stat().st_size > 1000
    written = largest.stat().st_mtime_ns
    assert run() == first and largest.stat().st_mtime_ns == written


def test_the_programs_used_longest_ago_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_MEGABYTES", 2)
    for name, used in {"old": 1, "read lately": 4, "new": 3}.items():
        (tmp_path / name).write_bytes(bytes(2**20))
        os.utime(tmp_path / name, (used, min(used, 2)))
    cache.trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"read lately", "new"}
