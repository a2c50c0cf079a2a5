"""Models by name and from checkpoint files."""
