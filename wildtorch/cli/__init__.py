"""The ``wildtorch`` commands, which parse, call `wildtorch.pipeline`, and print."""
