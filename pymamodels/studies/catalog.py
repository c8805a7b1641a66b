"""Find a study: an installed one by its name, or a user's own as `file.py:name`."""

import importlib.util
import sys
import traceback
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType

from pymamodels.checks import check_names, instance
from pymamodels.errors import InputError
from pymamodels.studies.study import Study

_GROUP = "pymamodels.studies"
# A checkout that was never installed has no entry points.
_BUILT_IN = EntryPoint("builtin", "pymamodels.flowsheets:STUDIES", _GROUP)


def installed_studies() -> dict[str, Study]:
    """Every study in the entry-point group. An entry is a `Study` or a dict of them by name."""
    studies: dict[str, Study] = {}
    for entry in entry_points(group=_GROUP) or [_BUILT_IN]:
        found = entry.load()
        studies |= {entry.name: found} if isinstance(found, Study) else found
    return studies


def load_study(name: str) -> Study:
    """The study that `pymamodels list` shows under `name`, or the one at `file.py:name`."""
    file, _, member = name.rpartition(":")
    if name.endswith(".py"):
        raise InputError(f"study: {name} names a file only. Add the study's name: {name}:study.")
    if not file:
        studies = installed_studies()
        check_names("study", [name], studies)
        return studies[name]
    members = vars(_run_file(Path(file).expanduser()))
    if member not in members:
        check_names(file, [member], [n for n, each in members.items() if isinstance(each, Study)])
    instance(name, members[member], Study, "the name of a Study(...)")
    study: Study = members[member]
    return study


def _run_file(path: Path) -> ModuleType:
    name = f"_pymamodels_study_{path.stem}"
    specification = importlib.util.spec_from_file_location(name, path.resolve())
    if not path.is_file() or specification is None or specification.loader is None:
        raise InputError(f"study: there is no Python file {path}. Check the path.")
    module = sys.modules[name] = importlib.util.module_from_spec(specification)
    # As when Python runs the file itself, it can import its neighbours.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.insert(0, folder)
    try:
        specification.loader.exec_module(module)
    except Exception as error:
        raise InputError(describe_error(error) or f"{path}: {error}") from error
    return module


def describe_error(error: BaseException) -> str | None:
    """One line that places an error in a user's study file, if it passed through one."""
    loaded = (each for name, each in sys.modules.items() if name.startswith("_pymamodels_study_"))
    files = {module.__file__ for module in loaded}
    frames = [each for each in traceback.extract_tb(error.__traceback__) if each.filename in files]
    if not frames:
        return None
    place = f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}"
    return f"{place}: {type(error).__name__}: {error}"
