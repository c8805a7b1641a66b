"""Tell whether a block has been edited, in far less time than a walk over it takes."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from operator import attrgetter, is_
from typing import Any

from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.environ import Constraint

from pymamodels.internals import (
    components_of,
    declarations_of,
    is_active,
    members_of,
    relation_of,
    store_of,
)

_content_of = attrgetter("expr")
_END = object()


def identical(first: Sequence[Any], second: Sequence[Any]) -> bool:
    """Compare by identity, since `==` on Pyomo objects builds an expression."""
    return len(first) == len(second) and all(map(is_, first, second))


class Snapshot:
    """Which components some blocks have, which members those have, which are active, and what
    the constraints say. A snapshot of no blocks, as any copy is, is never current.

    Args:
        blocks: Each one that counts, the inner ones too.
        named: Objectives and expressions whose content counts as well.
        skipped: The name of components whose members do not count.
    """

    def __init__(
        self, blocks: Iterable[Any] = (), named: Iterable[Any] = (), skipped: str = ""
    ) -> None:
        self._blocks, self._named = list(blocks), list(named)
        found = chain.from_iterable(map(components_of, self._blocks))
        switches = [each for each in found if isinstance(each, ActiveComponent)]
        indexed = (each for each in switches if isinstance(each, IndexedComponent))
        self._holders = [each for each in indexed if each.local_name != skipped]
        self._views = list(map(members_of, self._holders))  # They follow their stores.
        members = list(chain.from_iterable(self._views))
        self._switches = switches + members
        self._constraints = [each for each in members if each.ctype is Constraint]
        self._state = list(self._read())

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, ()

    def is_current(self) -> bool:
        return bool(self._blocks) and all(map(is_, self._read(), self._state))

    def _read(self) -> Iterator[Any]:
        return chain(
            *map(declarations_of, self._blocks),
            map(store_of, self._holders),
            *self._views,
            map(is_active, self._switches),
            map(relation_of, self._constraints),
            map(_content_of, self._named),
            [_END],  # So that two readings of different lengths differ before either ends.
        )
