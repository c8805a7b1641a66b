"""Gather all that is wrong with a model, so that one message can say it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pymamodels.errors import InputError

_MOST_KINDS = 20


class Problems:
    """The refusals met so far.

    Args:
        gathers: If false, the first one is raised.

    Attributes:
        sources: The names of the constraints that they came from.
    """

    def __init__(self, gathers: bool = True) -> None:
        self._gathers = gathers
        self._messages: dict[str, None] = {}
        self.sources: set[str] = set()

    def __len__(self) -> int:
        return len(self._messages)

    def add(self, error: InputError, source: str | None = None) -> None:
        if not self._gathers:
            raise error
        self._messages[str(error)] = None
        if source is not None:
            self.sources.add(source)

    @contextmanager
    def noted(self, source: str | None = None) -> Iterator[None]:
        """Go on after this block if it is refused."""
        try:
            yield
        except InputError as error:
            self.add(error, source)

    def refuse(self) -> None:
        """Raise an `InputError` that lists them, if there are any."""
        kinds: dict[str, list[str]] = {}
        for message in self._messages:
            # The members of an indexed component tend to fail alike.
            kinds.setdefault(re.sub(r"\[[^\]']*\]", "", message), []).append(message)
        lines = [
            f"{first} So for {len(others)} more with other indices." if others else first
            for first, *others in kinds.values()
        ]
        if len(lines) > 1:
            shown = "".join(f"\n- {line}" for line in lines[:_MOST_KINDS])
            rest = f"\n- and {len(lines) - _MOST_KINDS} more." * (len(lines) > _MOST_KINDS)
            raise InputError(f"The model has {len(lines)} problems:{shown}{rest}") from None
        if lines:
            raise InputError(lines[0]) from None


AT_ONCE = Problems(gathers=False)
