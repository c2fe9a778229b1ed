import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sequential_steps import sequential_steps

from jaxasian._base import devices, side_by_side

pytestmark = pytest.mark.usefixtures("unoptimized")


@pytest.fixture(params=["cpu", "accelerator"], autouse=True)
def schedule(request, monkeypatch):
    """An accelerator has room for three arrays of 100 numbers, so 11 pieces leave a turn short."""
    monkeypatch.setattr(devices, "accelerator_memory", lambda: 96 * 3 * 800)
    with devices.schedule(request.param):
        yield request.param


def piece(x):
    return jnp.log(x * np.arange(1, 101)).sum()


def test_the_first_rows_are_stacked_in_order_and_the_rest_are_zero(schedule):
    rows = np.arange(1.0, 12)
    expected = np.log(np.outer(rows, np.arange(1, 101))).sum(axis=1)
    assert_allclose(side_by_side.stack(piece, (rows,)), expected)
    first = jax.jit(
        lambda count: side_by_side.stack(piece, (jnp.where(rows < 8, rows, -1),), count)
    )
    assert_allclose(first(7), expected * (rows < 8))
    steps = sequential_steps(lambda x: side_by_side.stack(piece, (x,)), rows)
    assert steps == (11 if schedule == "cpu" else 4)


def test_a_total_and_its_gradient_have_each_term_once():
    def total(x, count):
        return side_by_side.total(lambda i: piece(x * (11 - i)), count, 11)  # The next is infinite.

    expected = np.log(2 * np.outer(np.arange(11, 0, -1), np.arange(1, 101))).sum(axis=1).cumsum()
    assert_allclose(jax.value_and_grad(total)(2.0, 11), (expected[-1], 11 * 100 / 2))
    assert_allclose(jax.vmap(total, (None, 0))(2.0, np.array([1, 4, 9])), expected[[0, 3, 8]])


def test_an_array_that_all_pieces_share_takes_none_of_their_room(schedule):
    def stacked(rows, table):
        return side_by_side.stack(lambda x: x * jnp.exp(table).sum(), (rows,))

    assert sequential_steps(stacked, np.ones(11), np.ones(9999)) == (11 if schedule == "cpu" else 1)
