"""What the commands print: errors, tables and JSON lines."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1


def say(line: str, *, to_stderr: bool = False) -> None:
    """Print a line in one write, clear of any progress bar."""
    from tqdm import tqdm

    stream = sys.stderr if to_stderr else sys.stdout
    tqdm.write(line + "\n", file=stream, end="")
    stream.flush()


def complain(error: Exception, file: Path | None = None) -> None:
    """Print an error as one line, which names `file` once."""
    text = " ".join(" ".join([str(error), *getattr(error, "__notes__", [])]).split())
    if not isinstance(error, ValueError | TypeError | OSError):
        text = f"{type(error).__name__}: {text}"
    prefix = "" if file is None or text.startswith(f"{file}: ") else f"{file}: "
    say(f"wildtorch: error: {prefix}{text}", to_stderr=True)


def json_line(row: dict[str, Any]) -> str:
    """Spell a row as strict JSON, in which a figure that is not finite is null."""
    plain = {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()
    }
    return json.dumps({"format_version": FORMAT_VERSION, **plain})


def figure(value: float | None, spec: str = ".4g") -> str:
    """Spell a number for a table."""
    return "-" if value is None else format(value, spec)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Align the first column to the left and the others to the right."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )


def label(row: dict[str, Any]) -> str:
    """Name a row's file, with the page if it is from a stack."""
    return row["file"] if row["pages"] == 1 else f"{row['file']} [{row['page']}]"


def say_warnings(rows: Sequence[dict[str, Any]]) -> None:
    """Print each distinct warning once, with the files that it holds for."""
    files: dict[str, dict[str, None]] = {}
    for row in rows:
        for note in row["warnings"]:
            files.setdefault(note, {})[label(row)] = None
    for note, names in files.items():
        more = f" and {len(names) - 3} more" if len(names) > 3 else ""
        say(f"warning: {', '.join(list(names)[:3])}{more}: {note}")
