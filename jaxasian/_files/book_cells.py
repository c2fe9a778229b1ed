"""The cells of one row of a book, with their units."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from jaxasian._files.text import FileError, canonical
from jaxasian._files.units import Unit


class RowCells(NamedTuple):
    """A row's `cells` and their `units` by the names of their columns.

    The `place` is for errors, and `assets` are the columns that hold weights.
    """

    cells: dict[str, str]
    units: Mapping[str, Unit]
    place: str
    assets: Collection[str]

    def get(self, column: str, read: Callable[[str], Any], *default: Any) -> Any:
        """Read a cell, which must be filled unless there is a default."""
        try:
            if not (cell := self.cells.get(canonical(column))) and not default:
                raise ValueError("the cell is empty")
            return read(cell) if cell else default[0]
        except ValueError as error:
            raise FileError(f"{self.place}: {column}: {error}") from None

    def optional(self, column: str, read: Callable[[str], Any]) -> Any:
        """Read a cell that may be empty, unless its column holds an asset's weights."""
        given = self.cells.get(column) and column not in self.assets
        return self.get(column, read) if given else None

    def unit(self, column: str) -> Unit:
        """The unit of a column, which may have no parts."""
        return self.units.get(column, Unit())
