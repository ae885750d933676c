"""Run the notebooks, and store their outputs in them.

python -m experiments.notebooks        # all
python -m experiments.notebooks 1 3    # those with these numbers

What is stored is the same on every run: it has no progress bars, timings or paths.
"""

import base64
import importlib.util
import io
import sys
import tempfile
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient

from experiments._shared import ROOT, with_palette


def remake(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    needed = notebook.metadata.get("optional_libraries", [])
    if missing := [name for name in needed if importlib.util.find_spec(name) is None]:
        print(f"{path.name} keeps its outputs, as it needs: pip install {' '.join(missing)}")
        return
    metadata = dict(notebook.metadata)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=None, record_timing=False).execute(cwd=folder)
    notebook.metadata = nbformat.from_dict(metadata)  # without this machine's versions
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = _kept(cell.outputs, path)
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size // 1024} KiB")


def _kept(outputs: list[Any], path: Path) -> list[Any]:
    """A cell's outputs, with small pictures and its printed text in one piece."""
    kept: list[Any] = []
    for output in outputs:
        if output.get("name") == "stderr":  # progress bars and warnings
            if "Warning" in output.text:
                print(f"{path.name} warned: {output.text}", file=sys.stderr)
            continue
        if "SYNTHETIC" in output.get("text", ""):
            raise SystemExit(f"{path.name} is left as it was. {output.text}")
        if picture := output.get("data", {}).get("image/png"):
            small = with_palette(io.BytesIO(base64.b64decode(picture)))
            output.data["image/png"] = base64.b64encode(small).decode()
        if kept and kept[-1].output_type == output.output_type == "stream":
            kept[-1].text += output.text
        else:
            kept.append(output)
    return kept


if __name__ == "__main__":
    for number in sys.argv[1:] or ["*"]:
        paths = sorted(ROOT.glob(f"notebooks/{number}-*.ipynb"))
        if not paths:
            raise SystemExit(f"there is no notebook with the number {number}")
        for notebook_path in paths:
            remake(notebook_path)
