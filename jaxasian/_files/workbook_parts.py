"""The XML inside a workbook, mended so that openpyxl reads it rightly and quickly.

That library knows no Strict Open XML, walks through every cell that is merely formatted, does not
show merged cells when it streams, and trusts the results that programs make up for formulas.
"""

import io
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|drawingml|officeDocument)/")
_EMPTY_CELL = re.compile(rb'<(?:\w+:)?c (?=[^>]*\br=")[^>]*?(?:/>|></(?:\w+:)?c>)')
_EMPTY_ROW = re.compile(rb'<(?:\w+:)?row (?=[^>]*\br=")[^>]*?(?:/>|></(?:\w+:)?row>)')
_FORMULA = re.compile(
    rb"<(?P<ns>\w+:|)c\b(?P<attributes>[^>]*)>\s*<(?P=ns)f\b[^>]*?(?:/>|>(?P<text>[^<]*)</(?P=ns)f>)"
    rb"\s*(?:<(?P=ns)v\b[^>]*?(?:/>|>(?P<result>[^<]*)</(?P=ns)v>))?\s*</(?P=ns)c>"
)
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"')
_RECALCULATE = re.compile(rb'<(?:\w+:)?calcPr [^>]*?fullCalcOnLoad="(?:1|true)"')


class SheetPart(NamedTuple):
    """A sheet's mended XML, its merged ranges, and whether it has results that may be stale."""

    xml: bytes
    merged: list[str]
    stale: bool

    def size(self) -> tuple[int, int]:
        """Count the rows and the cells that hold anything."""
        prefix = re.search(rb"<(\w+:|)sheetData", self.xml)
        row, cell = (
            self.xml.count(b"</%s%s>" % (prefix[1] if prefix else b"", x)) for x in (b"row", b"c")
        )
        return row, cell


def unpack(path: Path, megabytes: int) -> dict[str, bytes] | None:
    """Read all parts by name, with the usual namespaces, or return None if they are too large."""
    with zipfile.ZipFile(path) as archive:
        size = max(path.stat().st_size, sum(item.file_size for item in archive.infolist()))
        if size > megabytes * 2**20:
            return None
        parts = {name: archive.read(name) for name in archive.namelist()}
    return {
        name: _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", x)
        for name, x in parts.items()
    }


def pack(parts: dict[str, bytes]) -> io.BytesIO:
    """Make an archive in memory."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, data)
    return buffer


def asks_for_calculation(workbook: bytes) -> bool:
    """Whether the program that wrote a workbook has left its formulas to the one that opens it."""
    return _RECALCULATE.search(workbook) is not None


def mend_sheet(xml: bytes, uncalculated: bool) -> SheetPart:
    """Drop empty cells and rows, and turn each formula without a result into a text that says so.

    In an `uncalculated` workbook a result of 0 is a placeholder.
    """
    stale = False

    def formula(match: re.Match[bytes]) -> bytes:
        nonlocal stale
        ns, attributes, result = match["ns"], match["attributes"], match["result"] or b""
        empty_text = b't="str"' in attributes and not uncalculated
        if (result or empty_text) and not (uncalculated and result in (b"0", b"0.0")):
            stale |= uncalculated
            return match[0]
        text = b"=%s (not calculated; save the file in Excel)" % (match["text"] or b"")
        start = b'<%sc%s t="str">' % (ns, re.sub(rb'\st="\w*"', b"", attributes))
        return b"%s<%sv>%s</%sv></%sc>" % (start, ns, text, ns, ns)

    if re.search(rb"[<:]f[ >/]", xml):
        xml = _FORMULA.sub(formula, xml)
    xml = _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", xml))
    # Without a size, which is never trusted, openpyxl would parse the whole sheet twice.
    xml = re.sub(rb"<(\w+:|)sheetData", rb'<\1dimension ref="A1"/>\g<0>', xml, count=1)
    return SheetPart(
        xml, [x.decode() for x in _MERGED.findall(xml, max(xml.rfind(b"sheetData"), 0))], stale
    )
