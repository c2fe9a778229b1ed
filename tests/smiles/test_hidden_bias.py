"""The error bar under smiles that both grids of time steps step over alike."""

import tomllib

import jax
import numpy as np
import pytest
from chains import otm_price, spoilt
from support import KEY, ROOT

import jaxasian as ja
from jaxasian._cli.run import run

slow = pytest.mark.slow

SPIKY = ROOT / "tests/stored/release_0_2/spiky.toml"
# Release 0.2 fitted that smile to one stale quote. Its local volatility reaches 5,490, and that
# release priced this call, which the smile's own implied volatility puts at 3.957, at 8.44 ± 0.04.
CALL, WORTH = ja.AsianBasket([0.25], 100), 3.957


def spiky(cap=np.inf):
    fields = tomllib.loads(SPIKY.read_text())["smile"]
    return ja.SplineSmile(
        **fields | {"coefficients": np.minimum(fields["coefficients"], np.log(cap))}
    )


def european(smile, expiry, k):
    deviation = float(smile.implied_vol(expiry, k)) * expiry**0.5
    option = ja.AsianBasket([expiry], 100 * np.exp(k), kind="put" if k < 0 else "call")
    return option, 100 * otm_price(k, deviation)


def covers(estimate, truth):
    low, high = estimate.interval()
    return bool(low <= truth <= high)


@pytest.mark.slow
@pytest.mark.essential
def test_a_stored_spike_shows_in_the_error(x64):
    found = ja.price(CALL, ja.LocalVolatility(100, spiky()), key=KEY)
    assert covers(found, WORTH) and not found.converged and "not converged" in str(found)
    for cap in 20, 5, 2, 1, 0.25:
        option, worth = european(spiky(cap), 0.25, 0.0)
        found = ja.price(option, ja.LocalVolatility(100, spiky(cap)), key=KEY)
        assert covers(found, worth)
    assert found.converged and found.stderr < 0.01


@slow
def test_every_way_to_a_price_reports_it():
    market, put = ja.LocalVolatility(100, spiky()), european(spiky(), 0.25, np.log(0.95))
    tolerant = ja.price(put[0], market, key=KEY, atol=0.01)
    assert covers(tolerant, put[1]) and not tolerant.converged
    price, delta = jax.jit(ja.price_and_delta)(CALL, market, key=KEY)
    assert covers(price, WORTH) and not delta.converged.any() and delta.stderr > 0.1
    book = ja.price_book([CALL], market, key=KEY)
    assert covers(book.total_price, WORTH) and not book.total_price.converged
    digital = ja.price(ja.AsianBasket([0.25], 100, kind="digital_call"), market, key=KEY)
    slope = (european(spiky(), 0.25, 1e-3)[1] - european(spiky(), 0.25, 0.0)[1]) / 0.1
    assert covers(digital, -slope) and not digital.converged


@slow
def test_a_tolerance_leaves_steps_whose_extrapolation_does_not_help():
    """On half the steps this price is 0.0026 too high, which is twice what the two grids show."""
    market = ja.LocalVolatility(100, ja.LognormalMixture([0.15, 0.45], [0.75, 0.25]), rate=0.03)
    option, by_pde = ja.AsianBasket(np.arange(1, 13) / 12, 100), 6.241442
    found = [ja.price(option, market, key=key, atol=5e-3) for key in jax.random.split(KEY, 30)]
    assert abs(np.mean([(x.value - by_pde) / x.stderr for x in found])) < 0.7


@slow
def test_only_the_assets_that_a_contract_is_on_count():
    market = ja.LocalVolatility([100, 100], [spiky(), ja.SSVI(0.2, -0.5, 0.7)], 0.3)
    options = [ja.AsianBasket([0.25], 100, weights=x) for x in np.eye(2)]
    assert ja.price_book(options, market, key=KEY).price.converged.tolist() == [False, True]
    assert [bool(ja.price(x, market, key=KEY).converged) for x in options] == [False, True]


@slow
def test_the_commands_say_so(tmp_path, capsys):
    market = f'format = 1\n[market]\nspot = 100\nsmile = "{SPIKY.as_posix()}"\n'
    (tmp_path / "trade.toml").write_text(f"{market}[contract]\ntimes = [0.25]\nstrike = 100")
    (tmp_path / "book.csv").write_text("trade,strike,end\ncall,100,0.25")
    trade, book = (str(tmp_path / x) for x in ("trade.toml", "book.csv"))
    output = ["--market", trade, "-o", str(tmp_path / "results.csv")]
    for command in ["price", trade], ["book", book, *output], ["ladder", book, *output]:
        assert run([*command, "--points", "256"]) == 1
        assert "cannot follow the smile" in capsys.readouterr().err


@slow
def test_intervals_cover_on_spoilt_surfaces():
    """The benchmark `smile_fit.py --coverage` is the same study on more surfaces."""
    hits = []
    for seed in range(2000, 2040):
        quotes = spoilt(seed, expiries=4)[0]
        fit, rng = ja.fit_smile(*quotes), np.random.default_rng(seed)
        expiry = rng.choice(quotes[0])
        k = rng.uniform(-2, 1.5) * float(fit.smile.implied_vol(expiry, 0.0)) * expiry**0.5
        option, worth = european(fit.smile, expiry, k)
        found = ja.price(option, ja.LocalVolatility(100, fit.smile), key=jax.random.key(seed))
        assert fit.converged and found.converged
        hits.append(covers(found, worth))
    assert sum(hits) >= 36
