"""Rows as a CSV file that a spreadsheet opens safely."""

import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path

from wildtorch.cli.output import FORMAT_VERSION
from wildtorch.io.atomic import write_bytes
from wildtorch.selection.evaluate import Row


def _cell(value: object) -> object:
    """Keep a spreadsheet from running text as a formula, or reading it as a number."""
    if isinstance(value, list):
        value = json.dumps(value) if value and isinstance(value[0], dict) else "; ".join(value)
    if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")):
        return f"'{value}"
    numeric = isinstance(value, str) and value and not value.strip("0123456789.,:/-eE% ")
    return f"'{value}" if numeric else value


def save_csv(rows: list[Row], path: Path, added: Sequence[str] = ()) -> None:
    """Write every row. Programs count columns, so those `added` to a format go last."""
    text = io.StringIO()
    columns = [name for name in rows[0] if name not in added]
    columns += ["format_version", *added]
    writer = csv.DictWriter(text, columns)
    writer.writeheader()
    writer.writerows(
        {k: _cell(v) for k, v in row.items()} | {"format_version": FORMAT_VERSION} for row in rows
    )
    write_bytes(path, text.getvalue().encode("utf-8-sig", "backslashreplace"))
