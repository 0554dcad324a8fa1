"""Tables as CSV that a spreadsheet opens without running or garbling any text."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

# Spreadsheets run a cell that starts so, even in quotes. Some also start a cell at a semicolon.
FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[=+\-@＝＋－＠])")


def csv_bytes(rows: Iterable[Sequence[Any]]) -> bytes:
    """Text is quoted and numbers are not. None and NaN are empty."""
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_cell, row) for row in rows)
    # Without the byte-order mark, Excel does not read UTF-8.
    return text.getvalue().encode("utf-8-sig", errors="backslashreplace")


def _cell(value: Any) -> str | float:
    if isinstance(value, str):
        return FORMULA_START.sub("'", value)
    return "" if value is None or math.isnan(value) else float(f"{value:.6g}")
