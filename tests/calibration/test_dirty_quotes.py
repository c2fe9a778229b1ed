"""Fitting quotes with the defects of real ones. All fits here share one program."""

import warnings

import jax
import numpy as np
import oracle
import pytest
from chains import otm_price, spoilt
from numpy.testing import assert_allclose
from smile_cases import ssvi_vol
from support import KEY, approx, assert_agrees, compilations

import jaxasian as ja

slow = pytest.mark.slow

STALE = (
    [0.25] * 9,
    np.arange(80, 121, 5),
    [0.6, 0.27, 0.24, 0.22, 0.2, 0.19, 0.185, 0.185, 0.19],
    100,
)


def grid(expiries, count=9):
    t = np.repeat(expiries, count)
    k = 0.3 * np.sqrt(t) * np.tile(np.linspace(-2, 1.5, count), len(expiries))
    return t, 100 * np.exp(k), ssvi_vol(t, k)


def test_a_stale_quote_is_named_and_the_others_are_matched(x64):
    fit = ja.fit_smile(*STALE)
    assert fit.converged and not fit.failure and fit.reasons == ["stale"] + [""] * 8
    assert fit.set_aside.tolist() == (fit.to_frame().set_aside != "").tolist()
    without = ja.fit_smile(*(x[1:] for x in STALE[:3]), 100)
    assert_allclose(fit.residuals[1:], without.residuals, atol=1e-5)
    assert abs(without.residuals).max() < 1e-3 and "1 set aside as stale" in str(fit)
    assert fit.smile.local_vol(0.1, np.linspace(-3, 3, 601)).max() < 2


@pytest.mark.parametrize("placeholder", [0, 1e-5, 0.002])
def test_a_placeholder_at_the_money_is_set_aside(placeholder):
    fit = ja.fit_smile([1, 1, 1], [90, 100, 110], [0.2, placeholder, 0.2], 100)
    assert fit.converged and fit.reasons == ["", "placeholder", ""]
    assert_allclose(fit.residuals, [0, 0.2 - placeholder, 0], atol=1e-5)


def test_wings_at_one_tick_are_set_aside(x64):
    strikes = [40, 60, 80, 90, 95, 100, 105, 110, 130]
    fit = ja.fit_smile(
        [4 / 365] * 9, strikes, [3.2, 1.86, 0.88, 0.51, 0.51, 0.5, 0.5, 0.49, 0.98], 100
    )
    assert fit.converged and fit.reasons == ["one tick"] * 3 + [""] * 5 + ["one tick"]
    assert abs(fit.residuals[3:8]).max() < 2e-4


def test_a_small_calendar_arbitrage_gets_the_nearest_fit():
    vols = [0.384, 0.4, 0.432] * 2 + [0.355, 0.37, 0.4]
    fit = ja.fit_smile(np.repeat([0.9, 1, 1.1], 3), [80, 100, 125] * 3, vols, 100)
    assert fit.converged and fit.arbitrage.tolist() == [False] * 3 + [True] * 6
    # The nearest two volatilities with one total variance, by least squares.
    nearest = (0.4 + 0.37 / 1.1**0.5) / (1 + 1 / 1.1)
    expected = [0, nearest - 0.4, nearest / 1.1**0.5 - 0.37]
    assert_allclose(fit.residuals[1::3], expected, atol=5e-4)


@pytest.mark.parametrize("seed", range(1000, 1008))
def test_spoilt_quotes_do_not_bend_the_fit(seed, x64):
    quotes, truth, bad = spoilt(seed, ("stale", "tick", "placeholder"), strikes=21)
    fit, (t, strikes, vols, _) = ja.fit_smile(*quotes), quotes
    liquid = abs(np.log(strikes / 100)) < 1.5 * truth * np.sqrt(t)
    assert fit.converged and (np.asarray(fit.set_aside) == bad)[liquid].all()
    assert_allclose((vols + fit.residuals)[liquid], truth[liquid], rtol=5e-3)
    assert {fit.reasons[i] for i in np.flatnonzero(vols == 1e-5)} <= {"placeholder", "stale"}


def test_noise_is_smoothed_rather_than_followed():
    t, strikes, truth = grid([0.1, 0.5, 1], 61)
    vols = truth + np.random.default_rng(0).normal(0, 0.004, len(t))
    fit, clean = (ja.fit_smile(t, strikes, x, 100) for x in (vols, truth))
    assert fit.converged and np.std(vols + fit.residuals - truth) < 0.002
    place = [[0.05], [0.3], [0.8]], np.linspace(-0.1, 0.1, 21)
    assert_allclose(fit.smile.local_vol(*place), clean.smile.local_vol(*place), rtol=0.1)
    assert not clean.set_aside.any() and abs(clean.residuals).max() < 1e-4


def test_a_wide_market_counts_for_little():
    t, strikes, truth = grid([0.5], 7)
    wide = np.arange(7) == 3
    plain, told = (
        ja.fit_smile(t, strikes, truth + 0.004 * wide, 100, spreads=spreads)
        for spreads in (None, np.where(wide, 0.04, 0.001))
    )
    assert abs(plain.residuals[3]) < 0.002 and told.residuals[3] == approx(-0.004, abs=7e-4)


def test_a_stale_expiry_is_set_aside():
    t, strikes, truth = grid([0.3, 0.4, 0.5, 0.6])
    fit = ja.fit_smile(t, strikes, np.where(t == 0.4, 1.4, 1) * truth, 100)
    assert fit.converged and fit.reasons == np.where(t == 0.4, "stale expiry", "").tolist()
    assert abs(fit.residuals[t != 0.4]).max() < 2e-4


def seasonal():
    t, strikes, truth = grid([0.8, 0.9, 1.0, 1.1, 1.2, 1.3])
    return t, strikes, np.where(t < 1.05, 1.4, 1) * truth, 100


def two_assets():
    t, strikes, truth = (np.tile(x, 2) for x in grid([0.5, 1]))
    return t, strikes, np.repeat([1, 2], 18) * truth, 100


FAILURES = {
    "cannot be one asset's.*Futures": seasonal,
    "cannot be one asset's.*several assets": two_assets,
    "no quote is usable": lambda: ([1, 1], [9000, 11000], [0.2, 0.2], 100),
}


@pytest.mark.parametrize("message", FAILURES)
def test_a_failed_fit_says_why_and_is_never_priced(message):
    with pytest.warns(UserWarning, match=message):
        fit = ja.fit_smile(*FAILURES[message]())
    assert not fit.converged and f"NOT CONVERGED: {fit.failure}" in str(fit)
    with pytest.raises(ValueError, match=f"fit that failed: .*{message}"):
        ja.LocalVolatility(100, fit.smile)
    with pytest.raises(ValueError, match="fit that failed"):
        jax.jit(lambda smile: ja.LocalVolatility(100, [smile]))(fit.smile)


def test_a_solver_that_stops_early_fails(monkeypatch):
    monkeypatch.setattr("jaxasian._calibration.least_squares.solve", lambda x, step, *_: step(x))
    with pytest.warns(UserWarning, match="did not converge"):
        assert not ja.fit_smile(*STALE).converged


def test_a_market_file_refuses_a_failed_fit_and_warns_of_bad_quotes(tmp_path):
    (tmp_path / "market.toml").write_text('format = 1\n[market]\nspot = 100\nsmile = "q.csv"')

    def read(quotes):
        table = np.column_stack(quotes[:3])
        np.savetxt(tmp_path / "q.csv", table, "%.5f", ",", header="expiry,strike,iv", comments="")
        return ja.read_market(tmp_path / "market.toml")

    with pytest.raises(ValueError, match=r"q\.csv: .*cannot be one asset's"):
        read(seasonal())
    with pytest.warns(UserWarning, match="1 quotes are set aside"):
        read(STALE)


def test_a_new_count_of_quotes_compiles_nothing_and_prints_on_one_screen(capsys):
    ja.fit_smile(*STALE, weights=np.ones(9))
    with compilations() as names:
        fit = ja.fit_smile(*spoilt(1, expiries=6, strikes=201)[0], progress=True)
    assert not names and len(fit.residuals) > 1900
    assert "step 3" in capsys.readouterr().err
    lines = str(fit).splitlines()
    assert len(lines) <= 30 and max(map(len, lines)) <= 100


@slow
def test_a_failed_fit_is_nan_under_jit():
    t, strikes, vols, _ = seasonal()
    fit = jax.jit(lambda x: ja.fit_smile(t, strikes, x, 100))(vols)
    assert "Futures" in fit.failure and np.isnan(fit.smile.coefficients).all()


@slow
def test_the_europeans_of_a_stale_chain_have_their_quoted_prices():
    market = ja.LocalVolatility(100, ja.fit_smile(*STALE).smile)
    for strike, vol, kind in (100, 0.2, "call"), (95, 0.22, "put"):
        expected = 100 * otm_price(np.log(strike / 100), vol / 2)
        found = ja.price(ja.AsianBasket([0.25], strike, kind=kind), market, key=KEY)
        assert found.converged
        assert_agrees(found, expected, 0.01, within=3e-3)  # A miss of 5e-4 is worth 0.01.


@slow
def test_the_vegas_to_dirty_quotes_are_right_and_no_comb():
    (t, strikes, vols, _), _, _ = spoilt(1001, ("noise", "stale", "tick"), expiries=4, strikes=41)
    option = ja.AsianBasket(t.max() * np.arange(1, 13) / 12, 100)

    def smile(vols):
        return ja.fit_smile(t, strikes, vols, 100).smile

    def value(smile):
        return ja.price(option, ja.LocalVolatility(100, smile), key=KEY).value

    fit, slopes = ja.fit_smile(t, strikes, vols, 100), jax.jit(jax.grad(value))(smile(vols))

    def linear(vols):  # The price to first order in the smile, without the noise of new paths.
        return sum(jax.tree.leaves(jax.tree.map(lambda a, b: (a * b).sum(), slopes, smile(vols))))

    with warnings.catch_warnings(action="error"):
        vegas = np.asarray(jax.grad(linear)(vols))
    direction = vols * np.random.default_rng(0).normal(size=len(t))
    expected = oracle.slope(lambda h: float(linear(vols + h * direction)), 1e-5)
    assert vegas @ direction == approx(expected, rel=1e-3)
    assert not vegas[np.isin(fit.reasons, ["stale", "one tick"])].any()
    assert abs(vegas).sum() < 2 * vegas.sum() and abs(vegas).max() < 0.15 * vegas.sum()
