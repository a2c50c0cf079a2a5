"""The manifest of a folder: a record of each finished file, so that a rerun can skip it."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from wildtorch.atomic import write_bytes
from wildtorch.findings import code_of

FORMAT_VERSION = 3
FOLDER = ".wildtorch"
_OPTIONS_OF_2 = {
    "axes": None,
    "as_float": False,
    "per_page": False,
    "criterion": "estimate",
    "rho": None,
}


def digest(path: Path) -> str:
    """Hash a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _with_codes(row: dict[str, Any]) -> dict[str, Any]:
    """Complete a row that was recorded before warnings had codes."""
    return {"warning_codes": [code_of(warning) for warning in row.get("warnings", [])]} | row


def _migrated(record: dict[str, Any], job: dict[str, Any]) -> dict[str, Any]:
    """Bring an older record up to date. What it could not tell, it is taken to share with `job`.

    Version 1 did not hash the model. Version 2 did not tell the default model, which is now a
    blend, from ``pretrained`` by name.
    """
    if record["format_version"] == 1:
        options = _OPTIONS_OF_2 | record["options"]
        record = record | {"format_version": 2, "options": options, "model": job["model"]}
    if record["format_version"] == 2:
        options = record["options"] | {"blend": job["options"]["blend"]}
        record = record | {"format_version": 3, "options": options}
    return record


class Record:
    """The record of one output: it holds only for the same input, options and model file."""

    def __init__(
        self, folder: Path, name: Path, source: Path, options: dict[str, Any], model: str | None
    ) -> None:
        self._output = folder / name
        self._path = folder / FOLDER / f"{hashlib.sha256(os.fsencode(name)).hexdigest()[:24]}.json"
        self._job = {
            "format_version": FORMAT_VERSION,
            "input": digest(source),
            "options": options,
            "model": model,
        }

    def finished_rows(self) -> list[dict[str, Any]] | None:
        """Return the rows of an earlier run of this job, if its output is still there unchanged."""
        try:
            record = _migrated(json.loads(self._path.read_bytes()), self._job)
            changed = [key for key, value in self._job.items() if record[key] != value]
            if changed not in ([], ["model"]) or record["output"] != digest(self._output):
                return None
            rows = [_with_codes(row) for row in record["rows"]]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if changed:
            raise FileExistsError(
                f"{self._output} was made before the model's file changed; pass --force to redo it"
            )
        return rows

    def write(self, written: Path, rows: list[dict[str, Any]]) -> None:
        """Record an output before it takes its name, so that no kill leaves one unrecorded."""
        record = self._job | {"output": digest(written), "rows": rows}
        write_bytes(self._path, json.dumps(record).encode())
