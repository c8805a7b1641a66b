"""Decide which of a signal's cells are readings, and say what was left out."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymamodels.errors import InputError
from pymamodels.logs import titles as words
from pymamodels.logs.format import LogFormat
from pymamodels.logs.layout import Layout
from pymamodels.logs.quality import bad_codes, code_of, is_fill
from pymamodels.logs.sections import is_empty
from pymamodels.logs.sheets import refuse_formulas
from pymamodels.logs.spelling import by_shape
from pymamodels.logs.table import Track
from pymamodels.logs.titles import is_one_of, stem


class Readings:
    """Blanks the bad readings of each signal.

    Attributes:
        notes: What was left out.
        held: For each signal that is stored on change, whether each line stores anything.
    """

    def __init__(self, layout: Layout, tracks: Sequence[Track], form: LogFormat) -> None:
        self._layout, self._form = layout, form
        self._tracks = {name: track for track in tracks for name in track.sources}
        self.notes: list[str] = []
        self.held: dict[str, pd.Series] = {}
        # A tag that is bad throughout shows its codes' meaning only beside the others.
        kinds: dict[tuple[str, bool], set[Any]] = defaultdict(set)
        for name in self._tracks:
            for kind, _, cells in self._qualities(name):
                refuse_formulas(cells.drop_duplicates().items())
                kinds[kind].update(cells.unique())
        self._bad = {kind: bad_codes(kinds[kind], *kind, form.good_quality) for kind in kinds}

    def usable(self, name: str, values: pd.Series) -> pd.Series:
        """The values, with NaN for bad qualities and fill values."""
        track = self._tracks[name]
        pieces = track.pieces(track.sources[name].value)
        self._note_missing(name, values, pieces)
        is_left_out = np.zeros(len(values), bool)
        for kind, title, cells in self._qualities(name):
            bad = [cell for cell in cells.unique() if code_of(cell) in self._bad[kind]]
            is_bad = cells.isin(bad).to_numpy()
            self._note_left_out(name, cells[is_bad], f"their quality in {title!r}", "good-quality")
            is_left_out |= is_bad
        fills = is_fill(usable := np.where(is_left_out, np.nan, values), self._form.fill_values)
        usable[fills] = np.nan
        self._note_left_out(name, values[fills], "a fill value", "fill-value")
        if {name, "all"} & set(self._form.on_change):
            is_stored = ~np.concatenate([is_empty(piece) for piece in pieces]) | is_left_out
            self.held[name] = pd.Series(is_stored, index=values.index)
        return pd.Series(usable, index=values.index, copy=False)

    def _qualities(self, name: str) -> Iterator[tuple[tuple[str, bool], str, pd.Series]]:
        """Each quality column's kind, title and cells. The kind is its word, and if it is own."""
        track, labels = self._tracks[name], self._layout.labels
        for position in track.sources[name].qualities:
            title = labels[position]
            known = words.QUALITIES + words.STATUSES + words.DOUBTS
            word = next((w for w in known if is_one_of(title, [w]) or stem(title, [w])), None)
            is_shared = is_one_of(title, known) and labels.count(title) == 1 and not track.tag
            kind = word or title, word is not None and not is_shared
            yield kind, title, pd.concat(track.pieces(position))

    def _note_missing(self, name: str, values: pd.Series, pieces: list[pd.Series]) -> None:
        if not len(lines := values.index[values.isna()]):
            return
        texts = pd.concat(piece[piece.index.isin(lines) & ~is_empty(piece)] for piece in pieces)
        refuse_formulas(texts.drop_duplicates().items())
        # Words stand for missing readings, but "5 kg/h" is a reading.
        unread = texts[by_shape(texts, lambda shape: re.match(r"\W*\d", shape))]
        if len(unread) > len(values) - len(lines):
            raise InputError(
                f"line {unread.index[0]}: most readings of {name} are no plain numbers, such as "
                f"{str(unread.iloc[0])[:40]!r}. Move any unit into the column's title."
            )
        line, cell = next(iter(texts.items()), (lines[0], None))
        example = "an empty cell" if cell is None else repr(str(cell)[:40])
        self.notes.append(
            f"{name} is missing in {len(lines)} of {len(values)} rows, "
            f"such as {example} on line {line}."
        )

    def _note_left_out(self, name: str, cells: pd.Series, reason: str, option: str) -> None:
        if len(cells):
            self.notes.append(
                f"{len(cells)} readings of {name} are left out for {reason}, such as "
                f"{cells.iloc[0]} on line {cells.index[0]} (--{option})."
            )
