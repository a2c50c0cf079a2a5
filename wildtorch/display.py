"""A readable ``repr`` for results."""

from torch import Tensor

from wildtorch.transfer import has_values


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
