"""A sheet of quotes in any layout, turned into a table with one quote in each row."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from jaxasian._base.notices import warn
from jaxasian._base.spelling import looks_like_value
from jaxasian._files.quotes import spellings
from jaxasian._files.quotes.headings import (
    Heading,
    delta_label,
    heading,
    is_suspect,
    says_percent,
    side_of,
)
from jaxasian._files.quotes.table import EXPIRIES, STRIKES, QuoteColumn, QuoteTable, is_label
from jaxasian._files.renaming import to_ignore
from jaxasian._files.sheets import Row, Sheet, is_blank
from jaxasian._files.text import located

_QUOTED = "implied_vol", "bid", "bid_vol", "price", "mid"


def heads_list(cells: list[str]) -> bool:
    """Whether a row names the columns of a list of quotes."""
    roles = {heading(cell).role for cell in cells}
    named = "symbol" in roles and not roles.isdisjoint(_QUOTED)
    listed = not roles.isdisjoint(EXPIRIES) and not roles.isdisjoint(STRIKES)
    # So long a header is no title, and its rows must not be taken for those of a matrix.
    return named or listed or (heads_one_expiry(cells) and len(roles - {None, ""}) > 3)


def heads_one_expiry(cells: list[str]) -> bool:
    """Whether a row names the columns of a list of quotes, but for their expiry."""
    roles = {heading(cell).role for cell in cells}
    return not roles.isdisjoint(STRIKES) and (
        not roles.isdisjoint((*_QUOTED, "last")) or any(heading(cell).side for cell in cells)
    )


def heads_matrix(cells: list[str]) -> bool:
    """Whether a row is the top of a matrix of volatilities."""
    return _matrix_axes(cells) is not None


def table_of(sheet: Sheet) -> QuoteTable:
    """Lay out the quotes. A footnote, a total or a second copy of the header is no quote."""
    rows = [row for row in sheet.rows if sum(map(bool, row.cells)) > 1]
    rows = [row for row in rows if row.cells != sheet.header.cells]
    rows = [row for row in rows if row.cells[0].casefold().rstrip("s:") != "total" or _is_full(row)]
    if (
        len(widths := {len(row.cells) for row in rows}) == 1
        and len(rows) > 1
        and (width := widths.pop()) < len(sheet.header.cells)
    ):
        raise sheet.fault(
            f"the header has {len(sheet.header.cells)} cells, but every row has {width}: name the "
            f"heading that has no cells under it, as with {to_ignore('that heading')}"
        )
    for row in rows:
        with located(sheet.place(row)):
            sheet.cells(row)
    if not rows:
        raise sheet.fault("there are no quotes under the header")
    given = [
        QuoteColumn(x, [row.cells[i] for row in rows]) for i, x in enumerate(sheet.header.cells)
    ]
    given = [column for column in given if not all(map(is_blank, column.cells)) or _matters(column)]
    axes = None if heads_list(sheet.header.cells) else _matrix_axes(sheet.header.cells)
    blocks = list(_matrix(sheet, given, *axes) if axes else _sides(sheet, given))

    columns: dict[str, list[QuoteColumn]] = defaultdict(list)
    for role in dict.fromkeys(role for block in blocks for role in block):
        for i in range(max(len(block.get(role, ())) for block in blocks)):
            parts = [block[role][i] if i < len(block.get(role, ())) else None for block in blocks]
            cells = [cell for part in parts for cell in (part.cells if part else [""] * len(rows))]
            columns[role].append(QuoteColumn(next(filter(None, parts)).name, cells))
    table = _with_contracts(QuoteTable(sheet, rows * len(blocks), dict(columns)))
    # A gap in a matrix is no quote, and so is not one that was skipped.
    return (
        table.where([not is_blank(x) for x in columns["implied_vol"][0].cells]) if axes else table
    )


Block = dict[str, list[QuoteColumn]]
"""Columns by role, which hold one quote for each row of the sheet."""


def _sides(sheet: Sheet, given: list[QuoteColumn]) -> Iterator[Block]:
    """Yield the list of quotes, or the calls and then the puts if they stand side by side."""
    headings = [_understood(sheet, column) for column in given]
    roles = [x.role for x in headings]
    if "strike" in roles:
        middle = roles.index("strike")
        twice = {x.role for x in headings[:middle]} & {x.role for x in headings[middle + 1 :]}
        twice &= {
            "bid",
            "ask",
            "bid_vol",
            "ask_vol",
            "price",
            "mid",
            "last",
            "implied_vol",
            "delta",
        }
        names = Counter(column.name.casefold().removesuffix(".1") for column in given)
        if any(
            names[x.name.casefold()] > 1
            for x, role in zip(given, roles, strict=True)
            if role in twice
        ):
            above = [cell for row in sheet.above[-1:] for cell in row.as_written(sheet.delimiter)]
            left = next(filter(None, [*(x.side for x in headings), *map(side_of, above)]), 1)
            headings = [
                x._replace(side=left if i < middle else -left) if x.role in twice else x
                for i, x in enumerate(headings)
            ]
    for side in sorted({x.side for x in headings if x.role} - {0}, reverse=True) or [0]:
        block: Block = defaultdict(list)
        for column, (role, own) in zip(given, headings, strict=True):
            if role and own in (0, side):
                block[role].append(column)
        if side:
            block["type"] = [_constant("type", "call" if side > 0 else "put", given)]
        yield block


def _understood(sheet: Sheet, column: QuoteColumn) -> Heading:
    """Find a column's role, and refuse one that has none but might change the result."""
    found, cells = heading(column.name), set(column.cells) - {""}
    numeric = 2 * sum(map(looks_like_value, cells)) > len(cells)
    if numeric and found.side and found.role == "symbol":
        return found._replace(role="price")
    if numeric and column.name.casefold() == "underlying" and any("." in x for x in cells):
        return Heading("spot")
    if column.name.casefold().rstrip(".") == "vol" and all(map(str.isdigit, cells)):
        others = [heading(cell) for cell in sheet.header.cells if cell != column.name]
        if any(x.side or x.role in (*_QUOTED, "last") for x in others):
            return Heading("")  # Whole numbers beside prices are volumes.
    if found.role == "expiry" and cells and all(map(spellings.tenor, cells)):
        return found._replace(role="tenor")  # There may be dates beside it.
    if says_percent(column.name) and found.role == "strike":
        return found._replace(role="moneyness")
    if says_percent(column.name) and found.role in ("price", "mid") and "%" not in "".join(cells):
        found = Heading(None)
    if found.role in ("moneyness", "type") and not any(
        map(side_of if found.role == "type" else looks_like_value, cells)
    ):
        found = Heading("" if found.role == "moneyness" else None)
    if found.role is None:
        groups = not numeric and 1 < len(cells) <= len(column.cells) / 2
        names = not numeric and len(cells) == len(column.cells) > 2
        if groups or (is_suspect(column.name) and not names):
            raise sheet.fault(
                f"the column {column.name!r} is not understood, and might change the result: "
                f"ignore it with {to_ignore(column.name)}, or give a name from docs/files.md in "
                "place of None"
            )
        warn(f"{sheet.path}: the column {column.name!r} is ignored")
    return found


def _matrix_axes(cells: list[str]) -> tuple[int, str | None] | None:
    """Find the column that labels a matrix's rows, and any role that the header gives the rest."""
    labels = [i for i, x in enumerate(cells) if looks_like_value(x) or is_label(x)]
    roles = {heading(cell).role for cell in cells}
    if not labels or labels[0] == 0 or "implied_vol" in roles - {heading(cells[0]).role}:
        return None
    for place, cell in enumerate(cells[: labels[0]]):
        named = [heading(part).role for part in cell.replace("\\", "/").split("/")]
        if not {*EXPIRIES, *STRIKES}.isdisjoint(named):
            return (place, named[-1] if len(named) > 1 else None)
    blank = heading(cells[labels[0] - 1]).role in ("", "implied_vol")
    filled = sum(map(bool, cells[labels[0] :]))
    return (labels[0] - 1, None) if blank and len(labels) == filled > 1 else None


def _matrix(
    sheet: Sheet, given: list[QuoteColumn], place: int, across: str | None
) -> Iterator[Block]:
    """Yield each column of a matrix, whose heading is the strike or the expiry of its cells."""
    side = next((x for x in given if x.name == sheet.header.cells[place]), None)
    if side is None:
        raise sheet.fault(f"the column {sheet.header.cells[place]!r} is empty")
    body = [x for x in given if looks_like_value(x.name) or is_label(x.name)]
    tops, down = [x.name for x in body], heading(side.name.replace("\\", "/").split("/")[0]).role
    if down not in (*EXPIRIES, *STRIKES):
        if _are_dated(tops, sheet) == _are_dated(side.cells, sheet):
            raise sheet.fault("it is unclear which way the expiries run: head the first column")
        down = "strike" if _are_dated(tops, sheet) else "expiry"
    shared: Block = defaultdict(list)
    for column in given:
        if column is not side and column not in body and (role := _understood(sheet, column).role):
            shared[role].append(column)
    if down in STRIKES:
        if stray := [x for x in side.cells if heading(x).role]:
            raise sheet.fault(f"the row {stray[0]!r} is not understood: put expiries in the rows")
        down = "moneyness" if down == "strike" and says_percent(side.name) else down
        down, across = _strike_role(down, side.cells), across if across in EXPIRIES else "expiry"
    else:
        across = _strike_role(across, tops)
        down = "tenor" if down == "expiry" and "expiry" in shared else down
    for column in body:
        own = {down: [side], across: [_constant(across, column.name, given)]}
        yield shared | own | {"implied_vol": [column._replace(name=side.name)]}


def _strike_role(named: str | None, labels: list[str]) -> str:
    """Tell deltas, shares of the spot and strikes apart, unless the file has named them."""
    if all(map(delta_label, labels)):
        return "delta"
    if named in STRIKES[1:]:
        return named
    return "moneyness" if any("%" in x for x in labels) else "strike"


def _with_contracts(table: QuoteTable) -> QuoteTable:
    """Take from the names of contracts their asset, and whatever else has no column."""
    columns, symbols = dict(table.columns), []
    for column in table.columns.get("symbol", []):
        parsed = list(map(spellings.contract, column.cells))
        if 2 * sum(map(bool, parsed)) > len(parsed):
            parts = {
                role: QuoteColumn(column.name, [getattr(x, role, "") for x in parsed])
                for role in spellings.OptionSymbol._fields
            }
            column = parts.pop("symbol")
            columns = {role: [part] for role, part in parts.items()} | columns
        if 2 * len(set(column.cells)) <= max(len(column.cells), 4):  # Others name single quotes.
            symbols.append(column)
    columns["symbol"] = symbols
    return table._replace(columns={role: own for role, own in columns.items() if own})


def _are_dated(cells: list[str], sheet: Sheet) -> bool:
    return any(spellings.tenor(x) or spellings.instant(x, sheet.dialect) for x in cells)


def _is_full(row: Row) -> bool:
    """Whether a row could be a quote, though its asset is called Total."""
    return all(row.cells[:3])


def _matters(column: QuoteColumn) -> bool:
    """Whether an empty column must be kept, so that the error about it names the right cause."""
    return (
        heading(column.name).role in ("expiry", "delivery", "strike", "implied_vol")
        or not column.name
    )


def _constant(name: str, cell: str, given: list[QuoteColumn]) -> QuoteColumn:
    return QuoteColumn(name, [cell] * len(given[0].cells))
