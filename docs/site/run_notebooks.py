"""Run notebooks in place, and keep only their pictures and what they print."""

import sys

import nbclient
import nbformat

for path in sys.argv[1:]:
    notebook = nbformat.read(path, as_version=4)
    metadata = notebook.metadata.copy()
    nbclient.execute(notebook, record_timing=False)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Warnings and reprs hold paths and addresses, which differ from machine to machine.
            cell.outputs = [
                output
                for output in cell.outputs
                if output.get("name") == "stdout" or "image/png" in output.get("data", {})
            ]
    notebook.metadata = metadata
    nbformat.write(notebook, path)
