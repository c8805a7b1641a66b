"""Bring the state in an older checkpoint up to date.

A checkpoint mirrors the `remembered` attributes of the toolkit's classes and the components of
their layers. Whoever renames, adds or moves one appends a function to `MIGRATIONS`. The stored
samples in the tests fail until that is done.
"""

from collections.abc import Callable
from typing import Any

Migration = Callable[[dict[str, Any]], None]
"""Edits one encoded object or record in place: its "class", its "fields" or its "block"."""

MIGRATIONS: list[Migration] = []
"""In the order of their release. A checkpoint's "revision" counts those that it already has."""


def migrate(saved: Any, revision: int) -> None:
    """Apply each migration after `revision` to every object and record within `saved`."""
    for migration in MIGRATIONS[revision:]:
        _visit(saved, migration)


def _visit(saved: Any, migration: Migration) -> None:
    if isinstance(saved, dict):
        if saved.get("type") in ("object", "record", "enum"):
            migration(saved)
        saved = list(saved.values())
    if isinstance(saved, list):
        for item in saved:
            _visit(item, migration)
