"""From files to figures and new files: all that the commands do, as Python calls."""
