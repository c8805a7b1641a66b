"""A study in a form that another process, or another machine, can load afresh for each run."""

import ast
import pickle
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from pymamodels.checks import instance
from pymamodels.errors import InputError
from pymamodels.studies.catalog import load_study
from pymamodels.studies.study import Study
from pymamodels.sweeps.fingerprint import fingerprint, is_library, survey
from pymamodels.sweeps.reads import files_named


@dataclass(frozen=True)
class PickledStudy:
    """An installed study, or one that a script or a notebook made.

    Attributes:
        named_files: The files whose names the study holds.
    """

    data: bytes
    fingerprint: str
    named_files: list[str]

    @property
    def source_files(self) -> list[str]:
        """Its code travels in `data`."""
        return []

    @contextmanager
    def loaded(self) -> Iterator[Study]:
        yield pickle.loads(self.data)


@dataclass(frozen=True)
class StudyFile:
    """A user's `file.py:name`, with the text of that file and of the neighbours that it imports.

    Attributes:
        values: A digest of what the study held once it was loaded, wherever that came from.
        named_files: The files whose names the study holds.
    """

    folder: str
    name: str
    sources: dict[str, bytes]
    values: str
    named_files: list[str]

    @property
    def fingerprint(self) -> str:
        return fingerprint((self.name, sorted(self.sources.items()), self.values))

    @property
    def source_files(self) -> list[str]:
        """The files whose text travels with it, so that an edit during a sweep does no harm."""
        return [str(Path(self.folder, relative)) for relative in self.sources]

    @contextmanager
    def loaded(self) -> Iterator[Study]:
        """Prefers the files where they lie, because data files may lie beside them."""
        with ExitStack() as stack:
            folder = Path(self.folder)
            if not self._lies_in(folder):
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                for relative, text in self.sources.items():
                    (folder / relative).parent.mkdir(parents=True, exist_ok=True)
                    (folder / relative).write_bytes(text)
            stack.enter_context(self._fresh_imports())
            yield load_study(str(folder / self.name))

    def _lies_in(self, folder: Path) -> bool:
        with suppress(OSError):
            return all((folder / at).read_bytes() == text for at, text in self.sources.items())
        return False

    @contextmanager
    def _fresh_imports(self) -> Iterator[None]:
        """A cluster's worker outlives the user's edits, and must not keep the old neighbours."""
        tops = {relative.partition("/")[0].removesuffix(".py") for relative in self.sources}
        tops.discard(self.name.rpartition(":")[0].removesuffix(".py"))

        def take_out() -> dict[str, Any]:
            names = [name for name in list(sys.modules) if name.partition(".")[0] in tops]
            return {name: sys.modules.pop(name) for name in names}

        before, path = take_out(), list(sys.path)
        try:
            yield
        finally:
            take_out()
            sys.modules.update(before)
            sys.path[:] = path


def make_portable(given: str | Study) -> tuple[Study, PickledStudy | StudyFile]:
    """The study itself, and the form in which it travels."""
    study = load_study(given) if isinstance(given, str) else given
    instance("study", study, Study, "a Study, an installed study's name, or 'file.py:name'")
    runnable = replace(study, figures=None, description="")
    held = survey(runnable)
    if isinstance(given, str) and ":" in given:
        file, _, member = given.rpartition(":")
        path = Path(file).expanduser().resolve()
        sources: dict[str, bytes] = {}
        _collect(path, path.parent, sources)
        name, named = f"{path.name}:{member}", files_named(held.texts, path.parent)
        return study, StudyFile(str(path.parent), name, sources, held.digest, named)
    digest = held.digest if held.is_whole else fingerprint(runnable)
    return study, PickledStudy(pack("study", runnable), digest, files_named(held.texts))


def pack(setting: str, value: Any) -> bytes:
    """Pickle `value`, with the code of the user's own modules, which a worker may not have."""
    own = {
        name: module
        for name, module in list(sys.modules.items())
        if getattr(module, "__file__", None) and name == module.__name__ and not is_library(name)
    }
    with suppress(Exception):
        return _pickle(value, list(own.values()))
    try:
        # Workers then import the modules themselves, but for those that `load_study` has made.
        return _pickle(value, [own[name] for name in own if name.startswith("_pymamodels_study_")])
    except Exception as error:
        raise InputError(
            f"{setting}: it cannot be sent to another process ({error}). Pass it by its name, or "
            "make models and solvers inside the study's functions."
        ) from error


def _pickle(value: Any, carried: list[ModuleType]) -> bytes:
    with ExitStack() as stack:
        for module in carried:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        data: bytes = cloudpickle.dumps(value)
    return data


def _collect(file: Path, folder: Path, sources: dict[str, bytes]) -> None:
    relative = file.relative_to(folder).as_posix()
    if relative in sources:
        return
    sources[relative] = file.read_bytes()
    for parts in _imports(sources[relative], relative.split("/")[:-1]):
        for depth in range(1, len(parts) + 1):
            stem = folder.joinpath(*parts[:depth])
            for each in (stem.with_suffix(".py"), stem / "__init__.py"):
                if each.is_file() and parts[0] != "pymamodels":
                    _collect(each, folder, sources)


def _imports(text: bytes, package: list[str]) -> Iterator[list[str]]:
    """The dotted names that a module in `package` may import, also inside its functions."""
    with suppress(SyntaxError):  # It is for the run that imports the module to report this.
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = package[: len(package) + 1 - node.level] if node.level else []
                base = base + (node.module.split(".") if node.module else [])
                yield from ([*base, alias.name] for alias in node.names)
