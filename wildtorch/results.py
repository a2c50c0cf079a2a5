"""A readable ``repr`` for results."""

from torch import Tensor

from wildtorch.tensors import has_values


def _brief(value: object) -> str:
    if not isinstance(value, Tensor):
        return repr(value)
    if value.ndim > 1 or len(value) > 6 or not has_values(value):
        return f"<tensor {tuple(value.shape)}>"
    return (
        "["
        + ", ".join(f"{v:.4g}" if isinstance(v, float) else str(v) for v in value.tolist())
        + "]"
    )


def summary(result: object, *names: str) -> str:
    """Show the named attributes, with large tensors by their shape alone."""
    fields = ", ".join(f"{name}={_brief(getattr(result, name))}" for name in names)
    return f"{type(result).__name__}({fields})"


def flatten_notes(notes: tuple[tuple[str, ...], ...]) -> list[str]:
    """List each distinct note once; one that holds for only some items names them."""
    items: dict[str, list[str]] = {}
    for item, own in enumerate(notes):
        for note in own:
            items.setdefault(note, []).append(str(item))
    return [
        note if len(which) == len(notes) else f"item {', '.join(which)}: {note}"
        for note, which in items.items()
    ]


def notes_where(*cases: tuple[list[bool], str]) -> tuple[tuple[str, ...], ...]:
    """Give each item the notes whose condition holds for it."""
    count = len(cases[0][0])
    return tuple(tuple(note for holds, note in cases if holds[i]) for i in range(count))


def join_notes(*parts: tuple[tuple[str, ...], ...]) -> tuple[tuple[str, ...], ...]:
    """Join several lists of notes, item by item."""
    return tuple(sum(own, ()) for own in zip(*parts, strict=True))
