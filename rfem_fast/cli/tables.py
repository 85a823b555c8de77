"""A schedule's times and values from a CSV file, as spreadsheets and people save it."""

import csv
import math
import re
from pathlib import Path
from typing import NoReturn

from ..io.text import decode, without_byte_order_mark

SUFFIXES = (".csv", ".tsv", ".txt")
# In order of preference. None stands for spaces.
_DELIMITERS = (";", "\t", "|", ",", None)
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d+|\.)?|[.,]\d+)([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# What a spreadsheet writes in place of a number, such as #N/A or #REF!. It starts no comment.
_ERROR = re.compile(r"#(N/?[AVD]|[A-ZÄ/0]+[!?]|##+)")

# A line's number, and its cells.
_Row = tuple[int, list[str]]


def _rows(lines: list[str], delimiter: str | None) -> list[_Row]:
    """Those that are neither empty nor comments, without the empty cells at their ends."""
    rows = []
    for number, line in enumerate(lines, 1):
        cells = line.split()
        if delimiter is not None:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        cells = [cell.strip().replace("−", "-") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells and (not cells[0].startswith("#") or (cells[1:] and _ERROR.fullmatch(cells[0]))):
            rows.append((number, cells))
    return rows


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and all(map(_NUMBER.fullmatch, filled[:2]))


class _Table:
    def __init__(self, path: str) -> None:
        self._path, data = path, without_byte_order_mark(Path(path).read_bytes())
        if b"\0" in data:
            raise ValueError(f"{path} is no text file: save the sheet as CSV")
        lines = re.split(r"\r*\n|\r", decode(data).rstrip("\x1a"))
        splits = {delimiter: _rows(lines, delimiter) for delimiter in _DELIMITERS}
        self._delimiter = max(splits, key=lambda it: sum(_is_data(row[1]) for row in splits[it]))
        rows = splits[self._delimiter]
        first = next((place for place, row in enumerate(rows) if _is_data(row[1])), None)
        if first is None:
            number, line = next(((n, lines[n - 1]) for n, _ in rows[::-1]), (1, ""))
            self.refuse(
                number, f"no line holds a time and a value as numbers, and this is {line!r}"
            )
        # A title may hold a number, but the line just above the data is a header or a bad row.
        first -= first > 0 and any(map(_NUMBER.fullmatch, rows[first - 1][1]))
        margin = min(next(at for at, cell in enumerate(cells) if cell) for _, cells in rows[first:])
        self.rows = [(number, cells[margin:]) for number, cells in rows[first:]]

    def refuse(self, number: int, cause: str) -> NoReturn:
        raise ValueError(f"{self._path}, line {number}: {cause}")

    def require_pairs(self) -> None:
        for number, cells in self.rows:
            if len(cells) != 2 or not all(cells):
                hint = ". With decimal commas, put semicolons between the columns"
                self.refuse(
                    number,
                    f"a schedule needs a time and a value, but this has {cells}"
                    + hint * (self._delimiter == "," and len(cells) > 2),
                )
            for cell in cells:
                if not (_NUMBER.fullmatch(cell) and math.isfinite(float(cell.replace(",", ".")))):
                    self.refuse(
                        number,
                        f"{cell!r} is no plain number. Leave out units and separators of thousands",
                    )

    def require_one_decimal_mark(self) -> None:
        """1,500 may be one and a half, or fifteen hundred. So may 1.500 between semicolons."""
        marked = {
            mark: [(number, cell) for number, cells in self.rows for cell in cells if mark in cell]
            for mark in ".,"
        }
        if marked["."] and marked[","]:
            (early, first), (number, cell) = sorted(found[0] for found in marked.values())
            self.refuse(
                number,
                f"{cell!r} has another decimal mark than {first!r} in line {early}. Use one mark, "
                "and no separators of thousands",
            )
        unusual = marked["." if self._delimiter == ";" else ","]
        if unusual and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in unusual):
            self.refuse(
                unusual[0][0],
                f"{unusual[0][1]!r} may have a decimal mark or a separator of thousands. Leave "
                "that out, or add a digit after the mark",
            )


def read_schedule(path: str) -> tuple[list[float], list[float]]:
    table = _Table(path)
    table.require_pairs()
    table.require_one_decimal_mark()
    times, values = list[float](), list[float]()
    for number, cells in table.rows:
        time, value = (float(cell.replace(",", ".")) for cell in cells)
        if times and time < times[-1]:
            table.refuse(number, f"the times must rise, but {time:.10g} follows {times[-1]:.10g}")
        if times[-2:] == [time, time]:
            table.refuse(number, f"the time {time:.10g} comes for the third time")
        times.append(time)
        values.append(value)
    return times, values
