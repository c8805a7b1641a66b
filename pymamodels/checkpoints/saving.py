"""Save all that a controller has learned, and resume from it."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pymamodels.checkpoints.former_model import former_identity
from pymamodels.checkpoints.identity import difference, identify
from pymamodels.checkpoints.restoration import Restoration
from pymamodels.checkpoints.version_1 import from_version_1
from pymamodels.checkpoints.version_2 import from_version_2
from pymamodels.checks import instance
from pymamodels.errors import InputError
from pymamodels.loop.controller import Controller
from pymamodels.plant.simulator import Simulator
from pymamodels.storage.encoding import encode
from pymamodels.storage.files import FilePath, damaged, read_versioned, write_document
from pymamodels.storage.saved import MALFORMED, Mismatch, decode

KIND, VERSION = "checkpoint", 3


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
        controller: Built with the same model as the one that was saved. An edited setting takes
            effect, or else the load warns or refuses.
        plant: A simulated plant, to restore as well.
    """
    load_parts(Path(path), _parts(controller, plant))


def save_parts(path: Path, parts: Mapping[str, Any]) -> None:
    """Write objects that have `remembered` attributes, by name."""
    _started_controllers(parts)
    content = {
        "models": {name: encode(identity) for name, identity in _identities(parts).items()},
        "parts": {name: encode(part, name) for name, part in parts.items()},
    }
    write_document(path, KIND, content, VERSION)


def load_parts(path: Path, parts: Mapping[str, Any]) -> None:
    """Restore some of the objects in a file: all that are given, or none."""
    (version, content), identities = read_versioned(path, KIND, VERSION), _identities(parts)
    controllers = _started_controllers(parts)
    restoration = Restoration(is_fresh=not any(each.steps_taken for each in controllers))
    try:
        if version == 1:
            content = from_version_1(content)
        for name, part in parts.items():
            if name not in content["parts"]:
                raise InputError(f"{path}: the checkpoint holds no {name}. Check the path.")
            saved = decode(content["parts"][name])
            if name in identities:
                was = decode(content["models"][name])
                now = former_identity(was, part) if version < 3 else identities[name]
                _check_model(name, was, now)
                if version < 3:
                    from_version_2(saved, part, was)
            restoration.fit(saved, part, name)
        # Before any change, since a program may have made warnings errors.
        for note in dict.fromkeys(restoration.notes):
            warnings.warn(f"{path}: {note}", stacklevel=3)
        restoration.apply()
    except Mismatch as error:
        raise InputError(
            f"{path}: the checkpoint does not fit, and was left as it is: {error}. "
            "Use the model and settings that it was made with, or start afresh elsewhere."
        ) from None
    except InputError:
        raise
    except MALFORMED as error:
        raise damaged(path, f"its structure is wrong: {error!r}") from error


def _parts(controller: Controller, plant: Simulator | None) -> dict[str, Any]:
    instance("controller", controller, Controller, "a controller, such as OffsetFreeEMPC(...)")
    if plant is None:
        return {"controller": controller}
    instance("plant", plant, Simulator, "a Simulator, or leave it out")
    return {"controller": controller, "plant": plant}


def _started_controllers(parts: Mapping[str, Any]) -> list[Controller]:
    controllers = [part for part in parts.values() if isinstance(part, Controller)]
    for controller in controllers:
        controller._note_starts()
    return controllers


def _identities(parts: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    kinds = (Controller, Simulator)
    return {name: identify(part.model) for name, part in parts.items() if isinstance(part, kinds)}


def _check_model(name: str, saved: dict[str, Any], live: dict[str, Any]) -> None:
    if change := difference(saved, live):
        raise Mismatch(f"the {name} has a different model: {change}")
