"""Fitting Heston's parameters, in the library and from files."""

import heston_oracle
import jax
import numpy as np
import oracle
import pytest
from heston_oracle import MONTHLY
from scipy import optimize
from support import KEY, approx, assert_agrees

import jaxasian as ja
from jaxasian._base.compilation import UNOPTIMIZED, _known
from jaxasian._cli.commands import commands
from jaxasian._dynamics.heston_law import Parameters, implied_vols

pytestmark = pytest.mark.slow
EXPIRIES = np.repeat([0.25, 0.5, 1, 3], 7)
STRIKES = 100 * np.exp(np.tile(np.linspace(-0.45, 0.3, 7), 4) * np.sqrt(EXPIRIES))


def quotes_of(parameters):
    vols = []
    for expiry, strikes in zip(EXPIRIES[::7], STRIKES.reshape(4, 7), strict=True):
        puts = heston_oracle.put(
            100, strikes, [expiry], np.ones(1), 900 / (1 + expiry), **parameters
        )
        vols += [
            optimize.brentq(lambda v: oracle.black(100, k, v * v * expiry, "put") - put, 0.01, 2)  # noqa: B023
            for k, put in zip(strikes, puts, strict=True)
        ]
    return np.array(vols)


@pytest.fixture(scope="module")
def vols():
    return quotes_of(MONTHLY)


def assert_found(found, expected, share=2e-3):
    assert {x: float(found[x]) for x in expected} == approx(expected, rel=share, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_random_parameters_are_found_again(seed):
    parameters = heston_oracle.random_parameters(np.random.default_rng(seed))
    fit = ja.fit_heston(EXPIRIES, STRIKES, quotes_of(parameters), 100)
    assert fit.converged and abs(fit.residuals[~fit.set_aside]).max() < 1e-4
    assert_found(fit.parameters, parameters, 0.01)


def test_bad_quotes_are_set_aside(vols, x64):
    dirty = vols.copy()
    dirty[[3, 15, 27]] = 0.5, 1e-5, 0.4
    fit = ja.fit_heston(EXPIRIES, STRIKES, dirty, 100)
    assert fit.converged and np.flatnonzero(fit.set_aside).tolist() == [3, 15, 27]
    assert_found(fit.parameters, MONTHLY, 2e-3 if x64 else 0.02)
    np.testing.assert_allclose(dirty + fit.residuals, vols, atol=3e-4)
    assert "kappa" in str(fit) and len(fit.plot().axes) == 4 and len(fit.to_frame()) == 28


def test_flat_quotes_and_a_single_one():
    for count in 28, 1:
        fit = ja.fit_heston(EXPIRIES[-count:], STRIKES[-count:], np.full(count, 0.2), 100)
        assert fit.converged and abs(fit.residuals).max() < 1e-4


def test_a_failed_fit_warns_and_is_not_a_number_under_jit(vols):
    with pytest.warns(UserWarning, match="fit_heston failed: no quote is usable"):
        assert not ja.fit_heston(EXPIRIES, STRIKES, vols, 1e-3).converged
    assert np.isnan(
        jax.jit(lambda x: ja.fit_heston(EXPIRIES, STRIKES, vols, x).parameters["xi"])(1e-3)
    )


def test_one_gradient_gives_the_vega_to_every_quote(vols):
    rng = np.random.default_rng(0)
    noisy, direction = vols + rng.normal(0, 2e-3, 28), rng.normal(size=28)
    option = ja.AsianBasket([0.5, 1.0], 95, average="geometric")

    def value(vols):
        fit = ja.fit_heston(EXPIRIES, STRIKES, vols, 100)
        return ja.price(option, ja.Heston(100, **fit.parameters), key=KEY).value

    # A larger move would change which quotes are set aside.
    expected = oracle.slope(lambda h: value(noisy + h * direction), 1e-6)
    assert jax.grad(value)(noisy) @ direction == approx(float(expected), rel=1e-3)


def test_a_file_of_quotes_is_fitted_stored_and_read_back(vols, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = [f"{t},{k},{v}" for t, k, v in zip(EXPIRIES, STRIKES, vols, strict=True)]
    (tmp_path / "a.csv").write_text("\n".join(["expiry,strike,implied_vol", *rows]))
    line = "fit a.csv --model Heston --spot 100 --plot a.png"
    assert commands.main(line.split(), standalone_mode=False) == 0
    assert "[market.heston]" in capsys.readouterr().out and (tmp_path / "a.png").exists()

    def market(line):
        (tmp_path / "m.toml").write_text(f"format = 1\n[market]\nspot.A = 100\n{line}")
        return ja.read_market("m.toml")

    for source in "heston.toml", "a.csv":
        assert_found({x: getattr(market(f'heston.A = "{source}"'), x)[0] for x in MONTHLY}, MONTHLY)
    with pytest.raises(ValueError, match="name it under heston"):
        market('smile = "heston.toml"')


def test_quotes_under_cash_dividends_are_given_back():
    cash = ja.CashDividends([0.4, 2], [2, 4])
    pure = 94 * STRIKES / 100
    rest, spot = np.where(EXPIRIES < 0.4, 6, np.where(EXPIRIES < 2, 4, 0)), 94
    puts = oracle.black(spot, pure, quotes_of(MONTHLY) ** 2 * EXPIRIES, "put")
    whole = [
        optimize.brentq(lambda v: oracle.black(spot + d, k + d, v * v * t, "put") - put, 0.01, 2)  # noqa: B023
        for t, k, d, put in zip(EXPIRIES, pure, rest, puts, strict=True)
    ]
    fit = ja.fit_heston(EXPIRIES, pure + rest, whole, ja.BlackScholes(100, 0.2, dividend=cash))
    assert_found(fit.parameters, MONTHLY)
    option = ja.AsianBasket([1.0], pure[15] + 4, kind="put")
    market = ja.Heston(100, **fit.parameters, dividend=cash)
    assert_agrees(ja.price(option, market, key=KEY), puts[15], 1e-3)


def test_the_slopes_of_the_smile_do_not_depend_on_how_the_compiler_rounds():
    def smile(x):
        k = np.tile(np.linspace(-0.22, 0.18, 24), (2, 1))
        return implied_vols(Parameters(*x), np.array([0.5, 2.0]), k)

    point, values = np.array([0.04, 1.0, 0.045, 0.42, -0.3]), jax.jit(smile)
    differences = [(values(point + h) - values(point - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    with jax.enable_x64(False):
        slopes = jax.jit(jax.jacfwd(smile), compiler_options=_known(UNOPTIMIZED))(point)
    assert slopes == approx(np.stack(differences, axis=-1), abs=1e-3)


def test_a_fit_warns_if_it_is_poor_or_leaves_parameters_open(recwarn):
    vols = np.asarray(quotes_of(MONTHLY))
    ja.fit_heston(EXPIRIES, STRIKES, vols, 100)
    assert not recwarn.list
    with pytest.warns(UserWarning, match=r"do not fix .*kappa"):
        assert ja.fit_heston(EXPIRIES[:7], STRIKES[:7], vols[:7], 100).converged
    humped = vols * np.repeat([0.92, 1.08, 0.92, 1.08], 7)
    with pytest.warns(UserWarning, match=r"misses the quotes by 1\.\d points"):
        assert ja.fit_heston(EXPIRIES, STRIKES, humped, 100).converged
