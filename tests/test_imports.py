"""The packages import in one direction."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent
FILES = {
    ".".join(["pymamodels", *path.relative_to(base).with_suffix("").parts]): path
    for base, folders in ((ROOT / "pymamodels", ["."]), (ROOT, ["controllers", "flowsheets"]))
    for folder in folders
    for path in (base / folder).rglob("*.py")
}


def imports(path):
    """The modules of the package that a file imports when it is loaded."""
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pymamodels"):
            for name in node.names:
                options = f"{node.module}.{name.name}", node.module, f"{node.module}.__init__"
                yield next(each for each in options if each in FILES)


GRAPH = {module: set(imports(path)) for module, path in FILES.items()}


def test_no_module_is_in_a_circle():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(FILES)


# Each may import only those before it.
ORDER = """errors version internals checks markup quiet schedules moves stopping registration
storage solver modeling stages layers plant estimation mismatch modifiers supervision results
explanation loop checkpoints studies logs fitting sweeps watching operation periodic rto controllers
flowsheets cli __init__ __main__"""


def test_packages_import_in_one_direction():
    def rank(module):
        return ORDER.split().index(module.split(".")[1])

    upwards = [(a, b) for a, used in GRAPH.items() for b in used if rank(b) > rank(a)]
    assert upwards == []
