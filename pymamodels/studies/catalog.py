"""Find a study: an installed one by its name, or a user's own as `file.py:name`."""

import importlib.util
import sys
import traceback
import warnings
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType

from pymamodels.checks import check_names, instance
from pymamodels.errors import InputError
from pymamodels.storage.text import decode
from pymamodels.studies.study import Study

_GROUP = "pymamodels.studies"
_PREFIX = "_pymamodels_study_"
# A checkout that was never installed has no entry point of its own.
_BUILT_IN = EntryPoint("builtin", "pymamodels.flowsheets:STUDIES", _GROUP)


def installed_studies() -> dict[str, Study]:
    """Every study in the entry-point group. An entry is a `Study` or a dict of them by name."""
    others = (entry for entry in entry_points(group=_GROUP) if entry.value != _BUILT_IN.value)
    studies: dict[str, Study] = dict(_BUILT_IN.load())
    for entry in others:
        try:
            found = entry.load()
            named = {entry.name: found} if isinstance(found, Study) else dict(found)
            for name, study in named.items():
                instance(name, study, Study, "a Study")
        except Exception as error:
            # One broken package must not take every other study with it.
            warnings.warn(f"The studies in {entry.value} are left out: {error}", stacklevel=2)
        else:
            studies = studies | {name: each for name, each in named.items() if name not in studies}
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
        if not any(isinstance(each, Study) for each in members.values()):
            raise InputError(f"study: {file} defines no study. Add {member} = Study(...) to it.")
        check_names(file, [member], [n for n, each in members.items() if isinstance(each, Study)])
    instance(name, members[member], Study, "the name of a Study(...)")
    study: Study = members[member]
    return study


def _run_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"study: there is no Python file {path}. Check the path.")
    module = ModuleType(_PREFIX + path.stem)
    module.__file__, sys.modules[module.__name__] = str(path.resolve()), module
    # As when Python runs the file itself, it can import its neighbours.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.insert(0, folder)
    try:
        # An import would trust cached bytecode, which misses an edit within the same second.
        exec(compile(_source(path), module.__file__, "exec", dont_inherit=True), vars(module))
    except SystemExit as error:
        raise InputError(
            f'study: {path} exits when it is loaded. Put that under if __name__ == "__main__".'
        ) from error
    except Exception as error:
        raise InputError(describe_error(error) or f"{path}: {error}") from error
    return module


def _source(path: Path) -> str:
    """Python reads UTF-8, but Windows editors also save as UTF-16 and in their own code page."""
    data = path.read_bytes()
    try:
        return importlib.util.decode_source(data).removeprefix("\ufeff")
    except (SyntaxError, UnicodeError):
        return decode(data)


def describe_error(error: BaseException) -> str | None:
    """One line that places an error in a user's study file, if it passed through one."""
    loaded = (each for name, each in sys.modules.items() if name.startswith(_PREFIX))
    files = {module.__file__ for module in loaded}
    frames = [each for each in traceback.extract_tb(error.__traceback__) if each.filename in files]
    if not frames:
        return None
    place = f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}"
    return f"{place}: {type(error).__name__}: {error}"
