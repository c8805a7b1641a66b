"""Run the notebooks against the installed package, and store them with their outputs."""

import argparse
import base64
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from PIL import Image
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parent
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def execute(path):
    """Runs in an empty folder, so that a notebook can lean on nothing in this checkout."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        # Sockets in a private folder, where there are any, keep other users off the kernel.
        sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        client = NotebookClient(
            notebook,
            config=Config({"KernelManager": sockets}),
            kernel_name=KERNEL["name"],
            record_timing=False,
            coalesce_streams=True,
        )
        client.execute(cwd=folder, env={k: v for k, v in os.environ.items() if k != "MPLBACKEND"})
    notebook.metadata = {"kernelspec": KERNEL, "language_info": {"name": "python"}}
    for output in (each for cell in notebook.cells for each in cell.get("outputs", [])):
        if "image/png" in output.get("data", {}):
            output.data["image/png"] = shrink(output.data["image/png"])
    return notebook


def shrink(picture):
    """A palette makes a plot a third of its size."""
    image = Image.open(io.BytesIO(base64.b64decode(picture))).convert("RGB")
    small = io.BytesIO()
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        small, "png", optimize=True
    )
    return base64.b64encode(small.getvalue()).decode()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default all of them")
    parser.add_argument("--check", action="store_true", help="only run them, and store nothing")
    options, failed = parser.parse_args(), []
    for path in options.notebooks or sorted(FOLDER.glob("*.ipynb")):
        started = time.perf_counter()
        try:
            notebook = execute(path)
        except CellExecutionError as error:
            print(error, file=sys.stderr)
            failed.append(path.name)
            continue
        if not options.check:
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
