"""Run notebooks, and save them with their outputs.

Times and warnings are left out, since they differ from machine to machine and name its paths.
"""

import sys
from pathlib import Path

import nbclient
import nbformat

for path in map(Path, sys.argv[1:]):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(path.parent), record_timing=False, coalesce_streams=True)
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [own for own in cell.outputs if own.get("name") != "stderr"]
    nbformat.write(notebook, path)
