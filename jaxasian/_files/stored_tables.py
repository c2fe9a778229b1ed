"""The file that stores a local correlation or a leverage."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxasian._dynamics.heston_law import Parameters
from jaxasian._files.document import FORMAT, MAX_MEGABYTES, match_assets, read_document, texts
from jaxasian._files.text import write_whole
from jaxasian._markets.fitted import LocalCorrelation, StochasticLocalVolatility, pinned
from jaxasian._markets.market import Market

_TABLES: Mapping[str, tuple[Any, tuple[str, ...]]] = {
    "local_correlation": (LocalCorrelation, ("times", "widths", "lifts", "weights")),
    "leverage": (StochasticLocalVolatility, (*Parameters._fields, "times", "widths", "variances")),
}
KEYS = tuple(_TABLES)


def with_tables(market: Any, key: str, tables: Any) -> Market:
    """Give a `LocalVolatility` the fields of the model under `key`, from a mapping of them."""
    kind, names = _TABLES[key]
    if kind is StochasticLocalVolatility:
        market = pinned(market, np.max(np.asarray(tables["times"]), initial=0.0))
    spot = dict(zip(market.asset_labels(), np.asarray(market.spot), strict=True))
    parts = spot, market.smile, market.correlation, market.rate, market.dividend
    return kind(*parts, **{name: tables[name] for name in names})


def read_tables(
    path: Path, key: str, assets: Sequence[str], encoding: str | None
) -> dict[str, np.ndarray]:
    """Read the fields of a stored fit, in the order of the market's assets."""
    (kind, names), stored = _TABLES[key], read_document(path, encoding)
    if key not in stored.table:
        raise ValueError(f"{path} holds no {key}: write one with jaxasian fit")
    section = stored.section(key).allow("assets", *names)
    listed = section.get("assets", texts, list(assets[:1]))
    with section.at("assets"):
        order = np.array(match_assets(listed, assets, complete=True))

    def read(name: str, value: Any) -> np.ndarray:
        numbers = section.numbers(value)
        try:
            table = np.array(numbers, float)
        except ValueError:
            raise ValueError("its rows differ in length") from None
        if name not in kind.asset_axes or not table.ndim:
            return table
        if table.shape[-1] != len(listed):
            raise ValueError(f"it has {table.shape[-1]} columns for {len(listed)} assets")
        return table[..., order]

    return {name: section.get(name, lambda x, name=name: read(name, x)) for name in names}  # type: ignore[misc]


def write_tables(path: Path, market: Any, before: str = "") -> None:
    """Store a fitted market's own fields at full precision, after the text of any other fit."""
    key = next(key for key, (kind, _) in _TABLES.items() if isinstance(market, kind))
    lines = [before or f"format = {FORMAT}\n"]
    lines += [f"# A fitted {key.replace('_', ' ')}. Its times are years from the day of the fit."]
    lines += [f"[{key}]"]
    if market.names:
        lines += [f"assets = {json.dumps(market.names, ensure_ascii=False)}"]
    for name in _TABLES[key][1]:
        table = np.asarray(getattr(market, name))
        rows = ["[", *(f"    {row}," for row in table.tolist()), "]"] if table.ndim > 1 else None
        lines += [f"{name} = " + ("\n".join(rows) if rows else str(table.tolist()))]
    content = "\n".join([*lines, ""]).encode()
    if len(content) > MAX_MEGABYTES * 10**6:
        raise ValueError(
            f"{path}: the fit needs more than the {MAX_MEGABYTES} MB that a TOML file may have: "
            "fit fewer assets or a shorter time"
        )
    write_whole(path, content)
