import numpy as np
import pytest
from support import KEY, SIMULATION, basket, market

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")


def check(option, on=None, **options):
    return ja.cross_check(option, on or market(), key=KEY, simulation=SIMULATION, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "on"),
    [
        (basket(), None),
        (basket(5, [1, -1], kind="put"), None),
        (basket(kind="digital_call"), None),
        (basket(20), None),
        (basket(400), None),
        (basket(-1), None),
        (basket(), market(vol=(0, 0))),
    ],
    ids=["call", "spread", "digital", "deep in", "far out", "certain", "no volatility"],
)
def test_right_estimators_agree(option, on):
    result = check(option, on)
    assert result.agrees, result


@pytest.mark.slow
def test_a_wrong_estimator_is_caught_even_inside_its_own_error_bar():
    """Sharing paths makes a difference far more accurate than either side."""

    def biased(option, on, key):
        right = ja.delta(option, on, SIMULATION, key=key, estimator=ja.Malliavin(0.0))
        bias = right.stderr / 2
        return ja.Estimate(right.value + bias, right.stderr, samples=right.samples + bias[:, None])

    assert not check(basket(), estimators={"biased": biased}).agrees


@pytest.mark.slow
@pytest.mark.essential
def test_an_estimator_that_forgets_to_discount_is_caught_and_named():
    def undiscounted(option, on, key):
        right = ja.delta(option, on, key=key)
        return ja.Estimate(right.value * np.exp(0.036), right.stderr)

    result = check(basket(), estimators={"undiscounted": undiscounted})
    assert not result.agrees
    assert "DISAGREE" in str(result) and "against undiscounted" in str(result)


@pytest.mark.slow
@pytest.mark.essential
def test_frame_plot_and_notebook_views():
    result = check(basket())
    frame = result.to_frame()
    assert frame.loc[("pathwise", 1), "value"] == result.estimates["pathwise"].value[1]
    assert frame.loc[("pathwise", 0), "z vs conditional"] == -result.z["conditional", "pathwise"][0]
    assert len(result.plot().axes[0].containers) == 5
    assert "<td>finite differences</td>" in result._repr_html_()


def test_the_table_leaves_out_an_asset_that_is_not_used():
    deltas = ja.Estimate(np.array([0.0, 0.5]), np.array([0.0, 0.01])).labelled(("Idle", "Used"))
    z = {("a", "b"): np.zeros(2)}
    text = repr(ja.CrossCheck({"a": deltas, "b": deltas}, {"a": 1.0, "b": 1.0}, z, 4.0))
    assert "Used" in text and "Idle" not in text
