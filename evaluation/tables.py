"""Tables of measurements, as text and as JSON."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


def json_numbers(values: Any) -> Any:
    """Convert an array of numbers to nested lists for JSON, rounded to six places. NaN and infinity become None."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values.round(6), np.array(None)).tolist()


def _format_cell(value: float) -> str:
    """Format a number for a table, with four decimals if it is under 1 and two otherwise. NaN becomes a dash."""
    if math.isnan(value):
        return "-"
    return f"{value:.4f}" if abs(value) < 1 else f"{value:.2f}"


@dataclass(frozen=True)
class Table:
    """A table of numbers with named rows and columns."""

    title: str
    columns: Sequence[str]
    #: Each row's name, and its value in each column.
    rows: Mapping[str, Sequence[float]]

    def lines(self) -> list[str]:
        """Return the table as lines of aligned text: a blank line, the title, the column names, and the rows."""
        cells = [["", *self.columns]]
        cells += [[name, *map(_format_cell, values)] for name, values in self.rows.items()]
        name_width, *value_widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = ["", self.title]
        for name, *values in cells:
            lines.append("  ".join([name.ljust(name_width), *map(str.rjust, values, value_widths)]))
        return lines

    def to_json(self) -> dict[str, Any]:
        """Return the table as `{row name: {column name: value}}`."""
        return {name: dict(zip(self.columns, json_numbers(row), strict=True)) for name, row in self.rows.items()}
