"""The Markdown files of the project, and the code in them."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("notebooks/*.md")])


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, *languages):
    """Each fenced block in one of the languages, with the number of lines before it."""
    text = page.read_text(encoding="utf-8")
    for found in re.finditer(r"^( *)```(\S*)\n(.*?)^\1```", text, re.MULTILINE | re.DOTALL):
        if found[2] in languages:
            code = re.sub(f"^{found[1]}", "", found[3], flags=re.MULTILINE)
            yield text.count("\n", 0, found.start(3)), code


def program_of(page):
    """A page's Python blocks as one program, whose line numbers are the page's."""
    program = ""
    for before, code in blocks(page, "python"):
        program += "\n" * (before - program.count("\n")) + code
    return program
