"""Members that a block gets after it was built, and that are no setting of the user's."""

from collections.abc import Callable
from typing import Any

from pymamodels.storage.blocks import _NOTE, _aspects, _built


def note_added(block: Any, name: str, is_added: Callable[[Any], bool]) -> None:
    """Count some members of a component as built in their present state, by their index.

    A checkpoint then holds nothing of them, and so cannot override code that sets them.
    """
    if (note := vars(block).get(_NOTE)) is None:
        return
    keys, aspects = list(block.component(name).keys()), _aspects(block.component(name))
    for aspect, values in aspects.items():
        members = zip(keys, values, _built(block, name, aspect, keys), strict=True)
        aspects[aspect] = [now if is_added(key) else built for key, now, built in members]
    note[name] = keys, aspects
