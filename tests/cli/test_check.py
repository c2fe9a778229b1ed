"""The command that cross-checks Greeks, and its report."""

import base64
import shlex
from html.parser import HTMLParser

import jax
import numpy as np
import pytest

import jaxasian as ja
from jaxasian._cli import report
from jaxasian._cli.run import run

pytestmark = pytest.mark.usefixtures("unoptimized")

NAMES = "<script>alert(1)</script>", 'A&B "$x_$" <img src=x>'
TRADE = f"""format = 1
[market]
assets = ['{NAMES[0]}', '{NAMES[1]}']
spot = [100, 90]
vol = ["30%", "20%"]
correlation = 0.4
rate = 0.03
[contract]
times = [0.3, 0.7, 1.2]
strike = 95
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "<b>trade.toml").write_text(TRADE)
    return tmp_path


class Page(HTMLParser):
    """The tags of a page with their attributes, and its pieces of text."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)

    def assert_stands_alone(self, images):
        assert not {"script", "link", "iframe"} & {tag for tag, _ in self.tags}
        sources = [x[name] for _, x in self.tags for name in ("src", "href") if name in x]
        assert len(sources) == images
        for source in sources:
            assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"


def test_names_stay_text_and_a_disagreement_heads_the_page():
    vega = ja.Estimate(np.array([15.0, 7]), np.full(2, 0.01)).labelled(NAMES)
    z = {("greeks", NAMES[0]): np.array([0.0, 9])}
    estimates = dict.fromkeys(["greeks", NAMES[0]], vega)
    check = ja.CrossCheck(estimates, dict.fromkeys(estimates, 1.0), z, 5.0, {}, "vega")
    errors = ja.Convergence("vega", np.array([64]), {NAMES[1]: [vega]}, {NAMES[1]: [1.0]})
    trade, studies = ja.read_trade("<b>trade.toml"), [report.Study(check, errors)]
    page = Page(report.page("<b>trade.toml", trade, studies, jax.random.key(5), "check <i>"))
    page.assert_stands_alone(images=2)
    assert "Validation of <b>trade.toml" in page.texts and ", ".join(NAMES) in page.texts
    assert {"The estimators DISAGREE on vega.", "check <i>", NAMES[1], "95"} <= set(page.texts)
    assert jax.__version__ in page.texts
    (key,) = (x for x in page.texts if x.startswith("jax.random"))
    assert eval(key) == jax.random.key(5)


@pytest.mark.slow
def test_a_report_is_reproduced_by_its_own_command(folder, capsys):
    def figures():
        page = Page((folder / "study.html").read_text())
        page.assert_stands_alone(images=4)
        assert {"All estimators agree.", "Rho", "Gamma", "Convergence"} <= set(page.texts)
        return [x for x in page.texts if "±" in x], [x for x in page.texts if "--seed" in x]

    options = "--greek rho --greek GAMMA --points 256 --seed 4294967299 --report study.html"
    assert run(["check", "<b>trade.toml", *options.split(), "--plot", "check.png"]) == 0
    assert capsys.readouterr().out.count("The estimators agree") == 2
    assert (folder / "check.png").stat().st_size > 10_000
    first, (command,) = figures()
    (folder / "study.html").unlink()
    assert run(shlex.split(command)[1:]) == 0
    assert len(first) == 6 + 3 * 5 and figures()[0] == first


@pytest.mark.slow
def test_a_disagreement_is_status_1_and_is_still_reported(folder, monkeypatch):
    monkeypatch.setattr("jaxasian._pricing.cross_check.quantile", lambda *_: 0.1)
    options = "--points 256 --sticky strike --report study.html --no-convergence"
    assert run(["check", "<b>trade.toml", *options.split()]) == 1
    page = Page((folder / "study.html").read_text())
    page.assert_stands_alone(images=1)
    assert "The estimators DISAGREE on delta." in page.texts and "Convergence" not in page.texts


def test_all_is_every_greek_once(monkeypatch):
    def record(*_, greek, **__):
        asked.append(greek)
        return ja.CrossCheck({"a": ja.Estimate(1.0, 0.1)}, {"a": 1.0}, {}, 5.0, {}, "rho")

    asked = []
    monkeypatch.setattr(ja, "cross_check", record)
    assert run(["check", "<b>trade.toml", "--greek", "all", "--greek", "vega"]) == 0
    assert sorted(asked) == sorted(set(ja.Greeks.__annotations__) - {"price"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--greek vanna", "'vanna' is not one of"),
        ("--report missing/study.html", "cannot be written"),
        ("--report <b>trade.toml", "this is an input file"),
        ("--report a.png --plot a.png", "name one file"),
        ("--points 1000", "power of two"),
    ],
)
def test_a_bad_option_is_refused_before_the_work(options, message, folder, capsys):
    assert run(["check", "<b>trade.toml", *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert (folder / "<b>trade.toml").read_text() == TRADE
