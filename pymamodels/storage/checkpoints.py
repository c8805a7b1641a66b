"""Save all that a controller has learned, and resume from it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pymamodels.checks import by_name, instance
from pymamodels.errors import InputError
from pymamodels.loop.controller import Controller
from pymamodels.loop.simulator import Simulator
from pymamodels.storage.encoding import encode
from pymamodels.storage.files import FilePath, damaged, read_document, write_document
from pymamodels.storage.identity import difference, identify
from pymamodels.storage.migrations import MIGRATIONS, migrate
from pymamodels.storage.restoration import MALFORMED, Mismatch, Restoration

KIND = "checkpoint"


def save_checkpoint(path: FilePath, controller: Controller, plant: Simulator | None = None) -> None:
    """Write the estimator, modifiers, gradient history, warm start and random state to a file.

    The file is replaced in one step, so a crash leaves the old checkpoint or the new one.

    Args:
        path: The file, which is JSON.
        controller: The controller, between two steps.
        plant: A simulated plant, to save as well.
    """
    save_parts(Path(path), _parts(controller, plant))


def load_checkpoint(path: FilePath, controller: Controller, plant: Simulator | None = None) -> None:
    """Make a controller go on from a checkpoint. After an error, nothing has changed.

    Args:
        path: A file from `save_checkpoint`, or the `checkpoint.json` of `operate`.
        controller: Built with the same model and settings as the one that was saved.
        plant: A simulated plant, to restore as well.
    """
    load_parts(Path(path), _parts(controller, plant))


def save_parts(path: Path, parts: Mapping[str, Any]) -> None:
    """Write objects that have `remembered` attributes, by name."""
    content = {
        "revision": len(MIGRATIONS),
        "models": {name: encode(identity) for name, identity in _identities(parts).items()},
        "parts": {name: encode(part, name) for name, part in parts.items()},
    }
    write_document(path, KIND, content)


def load_parts(path: Path, parts: Mapping[str, Any]) -> None:
    """Restore some of the objects in a file: all that are given, or none."""
    content, identities = read_document(path, KIND), _identities(parts)
    restoration = Restoration()
    try:
        _update(path, content)
        for name, part in parts.items():
            if name not in content["parts"]:
                raise InputError(f"{path}: the checkpoint holds no {name}. Check the path.")
            if name in identities:
                _check_model(name, restoration.decode(content["models"][name]), identities[name])
            restoration.decode(content["parts"][name], part, name)
    except Mismatch as error:
        raise InputError(
            f"{path}: the checkpoint does not fit, and was left as it is: {error}. "
            "Use the model and settings that it was made with, or start afresh elsewhere."
        ) from None
    except InputError:
        raise
    except MALFORMED as error:
        raise damaged(path, f"its structure is wrong: {error!r}") from error
    restoration.apply()


def _parts(controller: Controller, plant: Simulator | None) -> dict[str, Any]:
    instance("controller", controller, Controller, "a controller, such as OffsetFreeEMPC(...)")
    if plant is None:
        return {"controller": controller}
    instance("plant", plant, Simulator, "a Simulator, or leave it out")
    return {"controller": controller, "plant": plant}


def _identities(parts: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    identities = {}
    for name, part in parts.items():
        if isinstance(part, Controller | Simulator):
            identities[name] = identify(part.model)
        if isinstance(part, Controller):
            # The layers hold them too, and would get the saved ones back unnoticed.
            identities[name]["move limits"] = by_name(part.process.input_names, part.move_limits)
    return identities


def _check_model(name: str, saved: dict[str, Any], live: dict[str, Any]) -> None:
    if change := difference(saved, live):
        raise Mismatch(f"the {name} has a different model: {change}")


def _update(path: Path, content: dict[str, Any]) -> None:
    if content["revision"] > len(MIGRATIONS):
        raise InputError(f"{path}: the checkpoint is from a newer pymamodels. Upgrade pymamodels.")
    migrate(content["parts"], content["revision"])
