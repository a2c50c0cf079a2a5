"""A record of each finished file, so that a rerun skips it and can still report its figures."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from wildtorch.findings import code_of
from wildtorch.io.atomic import write_bytes

FORMAT_VERSION = 1
FOLDER = ".wildtorch"


def digest(path: Path) -> str:
    """Hash a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _with_codes(row: dict[str, Any]) -> dict[str, Any]:
    """Complete a row that was recorded before warnings had codes."""
    return {"warning_codes": [code_of(warning) for warning in row.get("warnings", [])]} | row


class Entry:
    """The record of one output: it holds only for the same input content and options."""

    def __init__(self, folder: Path, name: Path, source: Path, options: dict[str, Any]) -> None:
        self._output = folder / name
        self._path = folder / FOLDER / f"{hashlib.sha256(os.fsencode(name)).hexdigest()[:24]}.json"
        self._job = {"format_version": FORMAT_VERSION, "input": digest(source), "options": options}

    def finished_rows(self) -> list[dict[str, Any]] | None:
        """Return the rows of an earlier run of this job, if its output is still there unchanged."""
        try:
            record = json.loads(self._path.read_bytes())
            same = all(record[key] == value for key, value in self._job.items())
            if not same or record["output"] != digest(self._output):
                return None
            return [_with_codes(row) for row in record["rows"]]
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def record(self, written: Path, rows: list[dict[str, Any]]) -> None:
        """Record an output before it takes its name, so that no kill leaves one unrecorded."""
        record = self._job | {"output": digest(written), "rows": rows}
        write_bytes(self._path, json.dumps(record).encode())
