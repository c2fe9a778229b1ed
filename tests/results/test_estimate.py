"""How estimates print."""

import jax
import numpy as np
import pytest
from support import approx

import jaxasian as ja


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (5.2007398, 2.1e-4, "5.20074 ± 0.00021"),
        (5.20073963, 1.4e-6, "5.200740 ± 1.4e-06"),
        (-0.173353928764, 6.7e-11, "-0.1733539 ± 6.7e-11"),
        (123456.7, 321.0, "123460 ± 320"),
        (6.2342e-6, 1.1e-8, "6.234e-06 ± 1.1e-08"),
        (-1e-9, 0.012, "0.000 ± 0.012"),
        (0.0, 4.1e-11, "0 ± 4.1e-11"),
        (7.0, 0.0, "7 ± 0"),
        (np.nan, np.nan, "nan ± nan"),
    ],
)
def test_an_estimate_is_rounded_to_its_error(value, stderr, text):
    assert repr(ja.Estimate(value, stderr)) == text


def test_estimates_print_when_unconverged_batched_or_traced():
    assert repr(ja.Estimate(1.0, 0.5, False)) == "1.00 ± 0.50 (not converged)"
    assert repr(ja.Estimate(np.ones((2, 3)), np.ones((2, 3)))).count("±") == 6
    texts = []
    jax.eval_shape(lambda x: texts.append(repr(ja.Estimate(x, x))), 1.0)
    assert texts[0].startswith("Estimate(value=")


def test_the_interval_is_students():
    low, high = ja.Estimate(1.0, 1.0, samples=np.zeros(10)).interval()
    assert (low, high) == approx((1 - 2.262157, 1 + 2.262157))


def test_a_table_lines_up_and_leaves_out_unused_assets():
    deltas = ja.Estimate(np.array([-1181.94, 0, 0.25]), np.array([1.5, 0, 0.011]))
    assert deltas.labelled(("A", "B", "C")).table("asset", "delta").splitlines()[1:] == [
        "A       -1181.9   ± 1.5",
        "C           0.250 ± 0.011",
    ]


def test_a_frame_has_the_names_and_all_digits():
    values = np.arange(4).reshape(2, 2) / 3
    frame = ja.Estimate(values, values / 7).labelled(("x", "y"), ("A", "B")).to_frame()
    assert frame.loc["y", "A"].tolist() == [2 / 3, 2 / 3 / 7]
