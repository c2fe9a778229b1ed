"""A validation study as one HTML page, which needs no other file and runs no script."""

import base64
import dataclasses
import datetime
import importlib.metadata
import io
import platform
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxasian as ja
from jaxasian._base import extras
from jaxasian._base.tables import Table

_PACKAGES = "jaxasian", "jax", "jaxlib", "numpy", "scipy"
_MOST_NUMBERS = 40
"""Of a longer array, such as a fitted table, only the ends are shown."""
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #c8ced8 }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums;
  display: block; overflow-x: auto }
th, td { padding: 0.15rem 0.7rem; text-align: right; white-space: pre; vertical-align: top }
th { border-bottom: 1px solid #c8ced8 }
tr:nth-child(even) { background: #f3f5f8 }
th:first-child, td:first-child, .terms th, .terms td { text-align: left }
table:not([class]) { font: 13px/1.5 ui-monospace, monospace }
.terms td:last-child { white-space: pre-wrap }
pre { font: inherit; white-space: pre-wrap; margin: 0.5rem 0 }
code { display: block; background: #f3f5f8; padding: 0.6rem }
img { max-width: 100% }
.agree { color: #15683a } .disagree { color: #b3261e }
"""


class Study(NamedTuple):
    """The cross-check of one Greek, and its estimators' convergence if that was asked for."""

    check: ja.CrossCheck
    convergence: ja.Convergence | None


def page(name: str, trade: ja.Trade, studies: Sequence[Study], key: Any, command: str) -> str:
    """Write the page for the trade file of this `name`."""
    title, failed = f"Validation of {name}", [x.check.greek for x in studies if not x.check.agrees]
    verdict = '<p class="agree"><b>All estimators agree.</b></p>'
    if failed:
        verdict = f'<p class="disagree"><b>The estimators DISAGREE on {", ".join(failed)}.</b></p>'
    header = "Greek", "verdict", "estimators", "largest |z|", "limit", "resolves"
    body = [
        f"<h1>{escape(title)}</h1>{verdict}",
        Table(header, [_summary(x.check) for x in studies]).html("figures"),
        "<p>Each Greek that jaxasian reports, which is the first in its table, is compared with "
        "estimators that work in other ways. A <i>z</i> is a difference over its own standard "
        "error. Correct estimators exceed the limit in at most one check of a thousand. A bias of "
        "less than the share that a check resolves may go unseen.</p>",
        "<h2>The trade</h2>",
        Table(["term", "value"], list(_terms(trade.option))).html("terms"),
        "<h2>The market</h2>",
        Table(["input", "value"], list(_terms(trade.market))).html("terms"),
        *(part for study in studies for part in _section(study)),
        f"<h2>To reproduce it</h2><code>{escape(command)}</code>",
        Table(["", "value"], _provenance(key)).html("terms"),
    ]
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def _summary(check: ja.CrossCheck) -> list[str]:
    if not check.z:
        return [check.greek, "nothing to compare", "1", "", "", ""]
    return [
        check.greek,
        "agree" if check.agrees else "DISAGREE",
        str(len(check.estimates)),
        f"{np.max(np.abs(list(check.z.values()))):.1f}",
        f"{check.threshold:.1f}",
        f"{check.resolution:.2%}" if np.isfinite(check.resolution) else "",
    ]


def _section(study: Study) -> Iterator[str]:
    (check, convergence), figure = study, extras.require("matplotlib.figure", "plot").Figure
    yield f"<h2>{check.greek.capitalize()}</h2>{check._repr_html_()}"
    if check.z:
        drawn = check.plot(figure((9, 3.6), layout="constrained").add_subplot())
        yield _image(drawn, f"The 95% intervals of each estimator's {check.greek}")
    if convergence is not None:
        yield f"<h3>Convergence</h3>{dataclasses.replace(convergence, left_out=None)._repr_html_()}"
        drawn = convergence.plot(figure((11, 3.8), layout="constrained"))
        yield _image(drawn, f"The errors of the {check.greek} against points and against time")


def _image(figure: Any, description: str) -> str:
    figure.savefig(data := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'


def _terms(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """List a contract or a market as it was read, with a row for each field that is set."""
    parts: Any = None
    if dataclasses.is_dataclass(value):
        yield name or "type", type(value).__name__
        if names := getattr(value, "names", None):
            yield f"{name} names".strip(), ", ".join(map(str, names))
        shown = (x.name for x in dataclasses.fields(value) if x.repr and x.name != "names")
        parts = {x: getattr(value, x) for x in shown if not x.startswith("_")}
    elif isinstance(value, Mapping):
        parts = value
    elif isinstance(value, tuple | list) and any(map(dataclasses.is_dataclass, value)):
        parts = dict(enumerate(value, 1))
    elif isinstance(value, jax.Array | np.ndarray):
        style: Any = {"float_kind": "{:.7g}".format}
        yield (
            name,
            np.array2string(
                np.asarray(value), 10**6, separator=", ", formatter=style, threshold=_MOST_NUMBERS
            ),
        )
    elif value is not None:
        yield name, str(value)
    for label, part in (parts or {}).items():
        yield from _terms(part, f"{name} {label}".strip())


def _provenance(key: Any) -> list[tuple[str, str]]:
    versions = {
        x.name: x.version for name in _PACKAGES for x in importlib.metadata.distributions(name=name)
    }
    return [
        ("key", f"jax.random.wrap_key_data(np.uint32({jax.random.key_data(key).tolist()}))"),
        ("precision", "float64" if jax.enable_x64.value else "float32"),
        *versions.items(),
        ("Python", platform.python_version()),
        ("device", f"{jax.devices()[0].device_kind}, {platform.system()} on {platform.machine()}"),
        ("written", f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC"),
    ]
