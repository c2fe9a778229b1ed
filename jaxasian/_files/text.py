"""Reading text in whatever encoding it was saved, and errors that say where they are."""

import contextlib
import difflib
import functools
import os
import re
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxasian._base.notices import warn

_ENCODINGS = "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
"""A table has too few words to tell code pages apart, so only the commonest is considered."""


class FileError(ValueError):
    """A fault whose message already names its file."""


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, a file with any row or key, in front of an error that has none yet."""
    try:
        yield
    except FileError:
        raise
    except ValueError as error:
        raise FileError(f"{place}: {error}") from None
    except OSError as error:
        raise FileError(f"{place}: {error.strerror or error}") from None


def read_text(path: Path, megabytes: int, encoding: str | None) -> str:
    """The file's text. `encoding` applies if it is not Unicode, which shows in the bytes."""
    with located(path):
        with path.open("rb") as file:
            data = file.read(megabytes * 2**20 + 1)
        if len(data) > megabytes * 2**20:
            raise ValueError(f"the file is past the limit of {megabytes} MB: split it")
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ValueError(
                "this is an old or encrypted workbook, or an archive: save it as CSV or .xlsx"
            )
        text = _decode(path, data, encoding).lstrip("\ufeff").rstrip("\x1a\0")
        if "\0" in text:
            raise ValueError("this is not a text file: save it as UTF-8 text")
        text = re.sub("\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ")
        return unicodedata.normalize("NFC", text)


def write_whole(path: Path, data: bytes) -> None:
    """Replace a file whole or not at all."""
    with located(path), tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    with contextlib.suppress(UnicodeDecodeError):
        if "\0" not in (text := data.decode()).rstrip("\0"):
            return text
    import chardet  # Pricing does without it.

    name = chardet.detect(data, include_encodings=_ENCODINGS)["encoding"] or "UTF-8"
    if not name.upper().startswith("UTF"):
        # Western text has only an accent here and there, and none that is valid UTF-8.
        western = not re.search(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]", data)
        name = encoding or ("Windows-1252" if western else "UTF-8")
        if western and not encoding and b"\0" not in data:
            warn(f"{path}: not Unicode, so read as {name}; if names look wrong, set --encoding")
    try:
        return data.decode(name)
    except UnicodeDecodeError:
        remedy = "save it as UTF-8, or name its code page with --encoding"
        raise ValueError(f"the text is not valid {name}: {remedy}") from None


@functools.lru_cache(maxsize=4096)
def canonical(name: str) -> str:
    """A name without the case, spacing and punctuation that people vary."""
    return "_".join(name.casefold().replace("-", " ").replace("_", " ").split())


def suggestion(word: str, known: Iterable[str]) -> str:
    """The nearest of `known`, or all of them."""
    known = list(known)
    close = difflib.get_close_matches(word, known, 1)
    return f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(known[:20])}"
