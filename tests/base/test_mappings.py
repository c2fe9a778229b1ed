"""A process forgets its programs before Linux runs out of memory mappings for them."""

import subprocess
import sys

import pytest

from jaxasian._base import mappings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")

# The process fills most of its real limit with pages of its own, and then compiles more programs
# than the rest can hold.
SCRIPT = """
import mmap, jax, jaxasian as ja
from jaxasian._base import mappings

jax.config.update("jax_disable_most_optimizations", True)
option, market = ja.AsianBasket([1.0], 100, average="geometric"), ja.BlackScholes(100, 0.2)

def price(replications):
    method = ja.Conditional(replications=replications)
    return ja.price_book([option], market, method, key=jax.random.key(0)).price.value[0]

price(4)
start = mappings.in_use()
price(5)
cost = mappings.in_use() - start
room = int(mappings._LIMIT.read_text()) - mappings.in_use()
pages = [mmap.mmap(-1, 1) for _ in range(room - 8 * cost)]
assert all(abs(price(count) - 7.96557) < 1e-4 for count in range(4, 18))
"""


@pytest.mark.slow
def test_more_programs_than_there_is_room_for():
    if int(mappings._LIMIT.read_text()) > 2**17:
        pytest.skip("this system's limit is too large to fill")
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_programs_are_forgotten_only_when_that_makes_room(tmp_path, monkeypatch):
    clearings = []
    monkeypatch.setattr("jax.clear_caches", lambda: clearings.append(True))
    monkeypatch.setattr("gc.collect", lambda: None)
    monkeypatch.setattr(mappings, "_kept", 0)
    monkeypatch.setattr(mappings, "_LIMIT", tmp_path / "limit")
    monkeypatch.setattr(mappings, "_IN_USE", tmp_path / "maps")
    mappings.make_room()  # Neither file is there.
    (tmp_path / "limit").write_text("100\n")
    for count, expected in ((70, 0), (80, 1), (90, 1), (96, 2)):
        (tmp_path / "maps").write_text("mapping\n" * count)
        mappings.make_room()
        assert len(clearings) == expected
