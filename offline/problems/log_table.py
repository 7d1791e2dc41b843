"""The `[log]` table: how to read another program's logs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from offline.problems.table import Table


@dataclass(frozen=True)
class LogColumn:
    """`value = scale * column + offset`."""

    column: str
    scale: float = 1.0
    offset: float = 0.0


LogTable = Mapping[str, LogColumn]


def read_log_table(top: Table, states: Sequence[str], inputs: Sequence[str]) -> LogTable:
    table = top.table("log", ("time", *states, *inputs))
    columns = {}
    for name in table:
        if isinstance(table.data[name], str):
            columns[name] = LogColumn(table.text(name))
            continue
        entry = table.table(name, ("column", "scale", "offset"))
        columns[name] = LogColumn(entry.text("column", name), entry.number("scale", 1.0), entry.number("offset", 0.0))
        if not columns[name].scale:
            raise entry.error("scale", "is 0, which would erase the column. Use 1 to keep it as it is.")
    return columns
