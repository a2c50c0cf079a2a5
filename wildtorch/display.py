"""A readable ``repr`` for results."""

from torch import Tensor

from wildtorch.transfer import has_values


def _spelled(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_spelled, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _brief(value: object) -> str:
    if not isinstance(value, Tensor):
        return repr(value)
    if value.ndim > 2 or value.numel() > 6 or not has_values(value):
        return f"<tensor {tuple(value.shape)}>"
    return _spelled(value.tolist())


def summary(result: object, *names: str) -> str:
    """Show the named attributes, with large tensors by their shape alone."""
    fields = ", ".join(f"{name}={_brief(getattr(result, name))}" for name in names)
    return f"{type(result).__name__}({fields})"
