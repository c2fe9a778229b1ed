"""TOML files: their format version, and values read with their key at hand for errors."""

import datetime
import re
import tomllib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

from jaxasian._base.spelling import Dialect, Moment, years
from jaxasian._files.text import canonical, located, read_text, suggestion

FORMAT = 1
MAX_MEGABYTES = 8
_REQUIRED: Any = object()


class Section(NamedTuple):
    """A table of a TOML file."""

    path: Path
    name: str
    table: dict[str, Any]
    encoding: str | None
    dialect: Dialect

    def at(self, key: str = "") -> AbstractContextManager[None]:
        """A context in which errors name the file and this key."""
        return located(": ".join(filter(None, [str(self.path), self._dotted(key)])))

    def allow(self, *keys: str) -> "Section":
        """Refuse any other key."""
        for key in self.table:
            if key not in keys:
                with self.at(key):
                    raise ValueError(f"unknown key; {suggestion(canonical(key), keys)}")
        return self

    def get(self, key: str, read: Callable[[Any], Any], default: Any = _REQUIRED) -> Any:
        """`read` of the value under `key`."""
        with self.at(key):
            if key in self.table:
                return read(self.table[key])
            if default is _REQUIRED:
                raise ValueError("this key is missing")
            return default

    def section(self, key: str) -> "Section":
        """The table under `key`."""
        table = self.get(key, lambda value: _typed(value, dict, "a table"))
        return self._replace(name=self._dotted(key), table=table)

    def sections(self, key: str) -> list["Section"]:
        """The list of tables under `key`."""
        items = self.get(key, lambda value: _typed(value or None, list, "a list of tables"))
        numbered = self._replace(table={f"{key}[{i}]": item for i, item in enumerate(items)})
        return list(map(numbered.section, numbered.table))

    def file(self, value: Any) -> Path:
        """A path, relative to this file."""
        return self.path.parent / text(value).replace("\\", "/")

    def number(self, value: Any) -> float:
        """A number, or a string such as `"20%"`."""
        if isinstance(value, str):
            return self.dialect.number(value)
        return float(_typed(value, int | float, "a number"))

    def numbers(self, value: Any, assets: Sequence[str] = (), absent: float | None = None) -> Any:
        """A number, nested lists of them, or tables of them by asset name."""
        if isinstance(value, list):
            return [self.numbers(item, assets, absent) for item in value]
        if not (isinstance(value, dict) and assets):
            return self.number(value)
        places = match_assets(list(value), assets, complete=absent is None)
        items = list(value.values())
        return [absent if i is None else self.numbers(items[i], assets) for i in places]

    def rows(
        self, value: Any, assets: Sequence[str], absent: float | None, count: int | None = None
    ) -> Any:
        """A row of numbers for each time, which may also be given as a column for each asset.

        One number for an asset holds at all `count` times. Without a count it stays one number.
        """
        table = self.numbers(value, assets, absent)
        if not isinstance(value, dict):
            return table
        lengths = {len(column) for column in table if isinstance(column, list)}
        if not lengths and count is None:
            return table
        if len(lengths) > 1:
            raise ValueError("the assets' lists differ in length: give one number for each time")
        count = max(lengths, default=count or 1)
        return [[x[i] if isinstance(x, list) else x for x in table] for i in range(count)]

    def moment(self, value: Any) -> Moment:
        """A date or a number of years."""
        if isinstance(value, datetime.date):
            return datetime.date(value.year, value.month, value.day)
        return self.dialect.moment(value) if isinstance(value, str) else years(self.number(value))

    def moments(self, value: Any) -> list[Moment]:
        """One of them or a list."""
        return [self.moment(item) for item in (value if isinstance(value, list) else [value])]

    def _dotted(self, key: str) -> str:
        return ".".join(filter(None, [self.name, key]))


def read_document(path: Path, encoding: str | None) -> Section:
    """The top table of a file in a format that this release can read."""
    content = read_text(path, MAX_MEGABYTES, encoding)
    with located(path):
        try:
            table = tomllib.loads(content)
        except RecursionError:
            raise ValueError("the lists are nested too deeply") from None
        except tomllib.TOMLDecodeError as error:
            hint = '; quote a percentage, as in "20%"' if re.search(r"\d%[^\"']", content) else ""
            raise ValueError(f"not valid TOML: {error}{hint}") from None
    strings = re.findall(r"[\"']([\d./ -]+)[\"']", content)
    top = Section(path, "", table, encoding, Dialect("", Dialect.of(strings).day_first))
    with top.at("format"):
        if "format" not in table:
            raise ValueError(f"this key is missing: put `format = {FORMAT}` on the first line")
        if str(table["format"]) != str(FORMAT):
            raise ValueError(f"it is {table['format']!r}, but this release reads format {FORMAT}")
    return top


def match_assets(
    names: Sequence[str], assets: Sequence[str], *, complete: bool
) -> list[int | None]:
    """For each asset, its place among `names`."""
    known, places = {canonical(asset) for asset in assets}, {}
    for place, name in enumerate(names):
        if canonical(name) not in known:
            raise ValueError(f"{name!r} is not an asset; {suggestion(name, assets)}")
        if canonical(name) in places:
            raise ValueError(f"{name!r} appears twice")
        places[canonical(name)] = place
    missing = [asset for asset in assets if canonical(asset) not in places]
    if complete and missing:
        raise ValueError(f"the asset {missing[0]!r} is missing")
    return [places.get(canonical(asset)) for asset in assets]


def text(value: Any) -> str:
    """A string."""
    return str(_typed(value, str, "text in quotes"))


def texts(value: Any) -> list[str]:
    """A string or a list of them."""
    return list(map(text, value if isinstance(value, list) else [value]))


def flag(value: Any) -> bool:
    """True or false."""
    if not isinstance(value, bool):
        raise ValueError(f"{value!r:.60} is not true or false")
    return value


def _typed(value: Any, kind: Any, wanted: str) -> Any:
    if not isinstance(value, kind) or isinstance(value, bool):
        raise ValueError(f"{value!r:.60} is not {wanted}")
    return value
