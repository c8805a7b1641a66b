"""The checkpoint in the folder of a running loop, which a held file must not stop."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pymamodels.checkpoints.saving import load_parts, save_parts
from pymamodels.errors import InputError
from pymamodels.storage import held
from pymamodels.storage.files import write_around

CHECKPOINT_FILE = "checkpoint.json"
_logger = logging.getLogger(__name__)
_PATIENCE = 0.02  # In seconds. A move is waiting, and the spare file serves as well.


class CheckpointFile:
    """Saves and restores the objects in `parts`."""

    def __init__(self, folder: Path, parts: Mapping[str, Any]) -> None:
        self.path, self._parts = folder / CHECKPOINT_FILE, parts
        self._trouble = ""

    def load(self) -> bool:
        """Returns False if the folder has no checkpoint."""
        if not (path := held.newest(self.path)).exists():
            return False
        load_parts(path, self._parts)
        return True

    def save(self) -> None:
        try:
            path = write_around(self.path, lambda path: save_parts(path, self._parts), _PATIENCE)
            trouble = "" if path == self.path else f"The newest one is {path.name}."
        except InputError as error:
            if not held.is_held(error):
                raise
            trouble = "Until it is free, a restart would go back to an older one."
        if trouble and trouble != self._trouble:
            _logger.warning("Another program holds the checkpoint %s. %s", self.path, trouble)
        self._trouble = trouble
