"""Rebuild the figures of the published results: `python -m benchmarks.published [METHOD]...`."""

import argparse
import subprocess
import sys
from pathlib import Path


def main():
    folder = Path(__file__).parent
    scripts = sorted(folder.glob("[!_]*.py"))
    methods = [each.stem for each in scripts if '"__main__"' in each.read_text(encoding="utf-8")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.published")
    parser.add_argument("methods", nargs="*", metavar="METHOD", help=", ".join(methods))
    chosen = parser.parse_args().methods or methods
    if unknown := [name for name in chosen if name not in methods]:
        parser.error(f"{unknown[0]} is unknown. Use one of: {', '.join(methods)}.")
    failed = []
    for name in chosen:
        print(f"\n==== {name} ====", flush=True)
        # A process each, so that every script reads its own arguments and none stops the rest.
        if subprocess.run([sys.executable, "-m", f"benchmarks.published.{name}"]).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
