"""Spreadsheets. A sheet is read as a table of text is, with its titles, row of units and totals."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from offline.errors import InputError
from offline.logfiles.headings import Heading
from offline.logfiles.table import Matches, Samples, joined
from offline.logfiles.text import TextTable, parse_table


@dataclass(frozen=True)
class Workbook:
    source: str
    sheets: tuple[TextTable, ...]  # each is a run, under the same headings
    unreadable: tuple[str, ...] = ()

    @property
    def headings(self) -> tuple[Heading, ...]:
        return self.sheets[0].headings

    def read(self, columns: Sequence[int]) -> Samples:
        return joined([sheet.read(columns) for sheet in self.sheets])


def parse_workbook(source: str, matches: Matches) -> Workbook:
    """The sheets that have most of the wanted columns."""
    tables, errors = {}, []
    for name, lines in _sheets(source).items():
        try:
            tables[name] = parse_table(lines, f"{source}, sheet {name!r}", matches, "\t")
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0] if errors else InputError(f"{source}: has no visible sheet. Show the one with the log.")
    most = max(matches(table.headings) for table in tables.values())
    best = {name: table for name, table in tables.items() if matches(table.headings) == most}
    if len({table.headings for table in best.values()}) == 1:
        return Workbook(source, tuple(best.values()))
    if most > 1:
        raise InputError(
            f"{source}: the sheets {' and '.join(map(repr, best))} could each be the log, and their headings differ. "
            "Hide all but one, or save each as a file of its own."
        )
    first, *others = best
    return Workbook(source, (best[first],), (f"Those are of sheet {first!r}; it also has {', '.join(others)}.",))


def _sheets(source: str) -> dict[str, list[str]]:
    import python_calamine as calamine

    try:
        with open(source, "rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
            names = [
                sheet.name
                for sheet in book.sheets_metadata
                if sheet.visible == calamine.SheetVisibleEnum.Visible and sheet.typ == calamine.SheetTypeEnum.WorkSheet
            ]
            sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except Exception as error:  # a damaged file fails in the archive, the XML or the cells, each in its own way
        raise InputError(
            f"{source}: is not a readable workbook ({error}). Unpack it if it is an archive, or save it as CSV."
        ) from None
    return {name: ["\t".join(map(_text, row)) for row in rows] + [""] for name, rows in sheets.items()}


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return " ".join(cell.replace('"', "").split())
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat()
    if isinstance(cell, datetime.date):  # midnight, which comes without its time
        return f"{cell.isoformat()}T00:00:00"
    return repr(float(cell))
