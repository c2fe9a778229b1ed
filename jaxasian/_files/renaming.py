"""The user's word on what the columns of a table are."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxasian._base.checks import require_type
from jaxasian._files.text import canonical, suggestion


class Renaming(NamedTuple):
    """New `names` for some headings, with None for a column that is ignored."""

    names: dict[str, str | None]

    @classmethod
    def read(cls, columns: Any) -> "Renaming":
        """Check the argument `columns`. An empty name or False also ignores a column."""
        wanted = "a dictionary from the file's headings to documented ones, or to None"
        require_type("columns", columns, Mapping | None, wanted)
        for heading, name in (columns or {}).items():
            if not (isinstance(name, str | None) or name is False):
                raise ValueError(f"columns has {name!r} for {heading!r}: give {wanted}")
        return cls({canonical(str(x)): name or None for x, name in (columns or {}).items()})

    def keeps(self, heading: str) -> bool:
        """Whether a column is read."""
        return self.names.get(canonical(heading), "") is not None

    def of(self, header: list[str]) -> list[str]:
        """The new headings of the columns that are read."""
        return [self.names.get(canonical(x)) or x for x in header if self.keeps(x)]

    def require_among(self, header: list[str]) -> None:
        """Raise for a heading that the file does not have, which is likely misspelt."""
        for heading in self.names.keys() - set(map(canonical, header)):
            raise ValueError(
                f"columns names {heading!r}, which the file lacks; {suggestion(heading, header)}"
            )


def to_ignore(*headings: str) -> str:
    """Show the argument that would leave these columns out."""
    return f"columns={dict.fromkeys(headings)}"
