"""An accelerator's schedule is short and wide, fits its memory, and draws a CPU's paths."""

import jax
import numpy as np
import pytest
import smile_cases
from numpy.testing import assert_allclose
from references import paper
from sequential_steps import sequential_steps
from support import KEY, assert_agrees, basket, market

import jaxasian as ja
from jaxasian._base import devices, host
from jaxasian._base.compilation import compiled
from jaxasian._base.numerics import sum_by_owner
from jaxasian._pricing import batches

slow = pytest.mark.slow
PLAIN = ja.Simulation(ja.Cholesky(), ja.MonteCarlo(), 64, 7)


def test_steps_are_counted_through_nested_loops_and_on_the_accelerators_branch():
    def repeated(count, step):
        return lambda x: jax.lax.fori_loop(0, count, lambda _, y: step(y), x)

    def solved(x):
        return jax.lax.while_loop(lambda y: y < 9, repeated(3, jax.numpy.exp), x)

    def both(x):
        return solved(devices.by_platform(repeated(1000, abs), jax.jit(repeated(5, solved)), x))

    assert sequential_steps(both, 1.0) == 5 * 3 + 3


@pytest.mark.parametrize("case", ["ssvi", pytest.param("ten daily", marks=slow)])
def test_a_price_under_a_smile_is_no_long_chain(case):
    assert sequential_steps(lambda *x: ja.price(*x, key=KEY), *smile_cases.cases()[case][:2]) < 1e4


@pytest.mark.parametrize("expiries", [4, pytest.param(20, marks=slow)])
def test_a_fit_to_20_quotes_is_no_long_chain(expiries):
    times, strikes = 1 + np.arange(20) % expiries, np.linspace(80, 120, 20)
    assert sequential_steps(lambda x: ja.fit_smile(times, strikes, x, 100), np.full(20, 0.2)) < 1e4


@pytest.mark.parametrize(
    "method",
    [ja.Conditional(2**20), ja.Simulation(ja.LT(), ja.Sobol(), 2**20)],
    ids=["conditional", "simulation"],
)
def test_a_million_points_are_no_long_chain(method, x64):
    assert sequential_steps(lambda *x: ja.price(*x, method, key=KEY), *paper()) <= 300


def on_both_schedules(function):
    for schedule in "accelerator", "cpu":
        with devices.schedule(schedule):
            yield function()


def assert_same_samples(together, in_turn, rtol=1e-9):
    for x, y in zip(*map(jax.tree.leaves, (together, in_turn)), strict=True):
        assert_allclose(x, y, rtol=rtol, atol=rtol * np.max(np.abs(y), initial=1e-3))


@slow
@pytest.mark.parametrize(
    "method",
    [ja.Conditional(2048, 35), ja.Simulation(ja.Cholesky(), ja.LatinHypercube(), 11 * 2**15, 35)],
    ids=["conditional", "simulation"],
)
def test_both_schedules_give_the_same_samples(method):
    """The second has blocks and replications that do not fill their last turns."""
    found = on_both_schedules(lambda: ja.price_and_delta(basket(), market(), method, key=KEY))
    assert_same_samples(*found)


@slow
@pytest.mark.parametrize(
    "function",
    [
        lambda: ja.price(basket(), market(), ja.Conditional(64), key=KEY, atol=1e-7),
        pytest.param(
            lambda: ja.greeks(basket(kind="digital_put"), market(), ja.Conditional(1024), key=KEY),
            marks=pytest.mark.essential,
        ),
        lambda: jax.hessian(
            lambda x: ja.price(basket(), market(x), ja.Conditional(1024), key=KEY).value
        )(np.array([100.0, 90.0])),
    ],
    ids=["tolerance", "digital greeks", "hessian"],
)
def test_both_schedules_give_the_same_results(function):
    assert_same_samples(*on_both_schedules(function), rtol=1e-6)


@slow
def test_both_schedules_reach_a_tolerance_under_a_smile_on_the_same_paths():
    """The normals are rotated in float32, whose rounding depends on the shape of the product."""
    case = smile_cases.cases()["mixture"][:2]
    together, in_turn = on_both_schedules(lambda: ja.price(*case, key=KEY, atol=5e-3))
    assert_allclose(together.samples, in_turn.samples, rtol=1e-6)
    assert abs(together.stderr - in_turn.stderr) < 1e-6 * in_turn.value


@slow
@pytest.mark.parametrize(
    ("on", "options"),
    [
        pytest.param(market(), {"method": PLAIN, "atol": 0.1}, marks=pytest.mark.essential),
        (market(), {"atol": 1e-4}),
        (market(), {"greeks": True}),
        (ja.LocalVolatility((100, 90), ja.SSVI(0.3, -0.6, 0.8), 0.4), {"atol": 0.02}),
    ],
    ids=["simulation", "tolerance", "greeks", "shared paths"],
)
def test_a_books_trades_give_side_by_side_what_they_give_in_turn(on, options):
    trades = [basket(strike) for strike in np.linspace(70, 125, 11)]
    books = on_both_schedules(lambda: ja.price_book(trades, on, key=KEY, **options))
    assert_same_samples(*((x.price, x.delta, x.greeks) for x in books), rtol=1e-6)


def test_a_books_trades_run_side_by_side(monkeypatch):
    def steps(schedule):
        def count(*arguments, **options):
            found.append(sequential_steps(lambda *x: evaluate(*x, **options), *arguments))
            raise ValueError("it has been counted")

        found = []
        monkeypatch.setattr(batches, "_estimate", count)
        with devices.schedule(schedule):
            ja.price_book([basket()], market(), PLAIN, key=KEY)
        return found[0]

    def evaluate(setting, work, **options):
        return program(setting, work._replace(count=None), **options)  # All 16 places count.

    program = batches._estimate
    assert steps("accelerator") < 16 < 16 * PLAIN.replications <= steps("cpu")


@slow
@pytest.mark.parametrize("gigabytes", [4, 16])
def test_the_paths_in_flight_grow_with_the_memory_and_stay_within_it(gigabytes, monkeypatch):
    def share(points, replications, transform=lambda function: function):
        method = ja.Simulation(ja.LT(), ja.Sobol(), points, replications)
        function = transform(lambda x: ja.price(paper()[0], x, method, key=KEY).value)
        with devices.schedule("accelerator"):
            compiled = jax.jit(function).lower(paper()[1]).compile()
        return compiled.memory_analysis().temp_size_in_bytes / memory

    memory = gigabytes * 2**30
    monkeypatch.setattr(devices, "accelerator_memory", lambda: memory)
    jax.clear_caches()
    assert share(8192, 10) < 0.5 / gigabytes
    assert 0.1 < share(2**24, 64) < 0.5 and share(2**24, 64, jax.grad) < 0.5
    jax.clear_caches()


@slow
def test_a_gradient_through_steps_stores_no_normals():
    def gradient(on):
        return jax.grad(lambda x: ja.price(basket(), x, method, key=KEY).value)(on)

    method = ja.Simulation(ja.Cholesky(), ja.Sobol(), 2**20, 2)
    compiled = (
        jax.jit(gradient).lower(ja.Heston((100, 90), 0.04, 1, 0.04, 0.5, -0.7, 0.3)).compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 3e8  # The normals would take 2e9.


@slow
def test_thousands_of_blocks_add_up_in_float32_within_the_error():
    option, on, method = ja.AsianBasket([0.5, 1], 95), market(), ja.Conditional(2**22, 2)
    expected = ja.price_and_delta(option, on, key=KEY)
    with jax.enable_x64(False):
        found = ja.price_and_delta(option, market(), method, key=KEY)
    for x, y in zip(found, expected, strict=True):
        assert_agrees(x, y.value, 5 * y.stderr, within=1e-4)


def test_an_export_gets_the_schedule_of_its_own_platform():
    def text(platform):
        exported = jax.export.export(function, platforms=[platform])(basket(), market())
        return exported.mlir_module()

    function = jax.jit(lambda *inputs: ja.price(*inputs, PLAIN, key=KEY))
    together = "<7x3x2x64x"  # The normals of all replications at once.
    assert together in text("cuda") and together not in text("cpu")


@pytest.fixture
def beside_a_gpu(monkeypatch):
    """JAX is told that its default backend is a GPU, though everything runs on the CPU."""
    monkeypatch.setattr(jax.extend.backend, "backends", lambda: {"cpu": None, "cuda": None})
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_a_call_is_traced_for_its_own_platform_where_that_is_known(beside_a_gpu):
    def schedule_of(call):
        found = []
        call(compiled()(lambda x, *, method: found.append(devices.schedule.value) or x))
        return found[0]

    def plain(function, x=1.0):
        return function(x, method=PLAIN)

    cpu = jax.devices("cpu")[0]
    assert schedule_of(plain) == "accelerator" and not host.can_run(())
    assert schedule_of(lambda f: plain(f, jax.device_put(1.0, cpu))) == "cpu"
    assert schedule_of(lambda f: jax.grad(lambda x: plain(f, x))(1.0)) is None
    assert schedule_of(lambda f: jax.jit(lambda: plain(f))()) is None
    with jax.set_mesh(jax.make_mesh((1,), ("devices",), devices=[cpu])):
        assert schedule_of(plain) == "cpu"
    with jax.default_device(cpu):
        assert schedule_of(plain) == "cpu" and host.can_run(())


def test_both_schedules_add_up_rows_by_their_owners():
    rows, owners = np.random.default_rng(0).normal(size=(6, 2, 3)), np.array([0, 0, 0, 2, 3, 3])
    expected = [rows[owners == i].sum(axis=0) for i in range(5)]
    for found in on_both_schedules(lambda: sum_by_owner(rows, owners, 5)):
        assert_allclose(found, expected, atol=1e-14)
