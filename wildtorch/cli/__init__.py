"""The ``wildtorch`` commands."""
