"""How estimates print."""

import jax
import numpy as np
import pytest

import jaxasian as ja


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (5.2007398, 2.1e-4, "5.20074 ± 0.00021"),
        (5.20073963, 1.4e-6, "5.2007396 ± 1.4e-06"),
        (123456.7, 321.0, "123460 ± 320"),
        (6.2342e-6, 1.1e-8, "6.234e-06 ± 1.1e-08"),
        (-1e-9, 0.012, "0.000 ± 0.012"),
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
    assert (low, high) == pytest.approx((1 - 2.262157, 1 + 2.262157))
