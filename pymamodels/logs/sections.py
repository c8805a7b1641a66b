"""The rows below a header, with those of joined exports in the first header's order."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymamodels.errors import InputError
from pymamodels.logs.header import Header
from pymamodels.logs.numbers import is_number
from pymamodels.logs.titles import letters, split_unit


def rows_below(header: Header, used: Sequence[int]) -> Iterator[pd.DataFrame]:
    """Yield blocks with a column for each title. `used` are the columns that will be read."""
    top, titles = header.line, header.titles
    keys = [title for title in dict.fromkeys(titles[at] for at in used) if title]
    for block in header.sheet.blocks(header.line):
        for line, cells in _repeated_headers(block, keys, titles=header.titles, probe=used[-1]):
            yield _in_order(block.loc[: line - 1], header, top, titles)
            block, top, titles = block.loc[line + 1 :], line, cells
        yield _in_order(block, header, top, titles)


def is_empty(cells: pd.Series) -> Any:
    """A mask of the empty cells."""
    values = cells.to_numpy()
    return values == "" if values.dtype == object else np.isnan(values)


def _repeated_headers(
    block: pd.DataFrame, keys: list[str], titles: list[str], probe: int
) -> Iterator[tuple[int, list[Any]]]:
    """The rows that have the first title and another, and no number.

    One that spells them in another way shows by a title in the column of readings at `probe`.
    """
    if not keys:
        return
    spellings = {_plain(title): title for title in titles if title}
    may_be = (block.select_dtypes(object).to_numpy() == keys[0]).any(axis=1)
    if probe in block and block[probe].dtype == object:
        words = (cell for cell in block[probe].unique() if isinstance(cell, str))
        may_be |= block[probe].isin([cell for cell in words if _plain(cell) in spellings])
    for line, *cells in block[may_be].fillna("").itertuples() if may_be.any() else ():
        same = [
            cell if cell in titles else spellings.get(_plain(str(cell)), cell) for cell in cells
        ]
        is_header = keys[0] in same and any(key in same for key in keys[1:] or keys)
        if is_header and not any(map(is_number, cells)):
            for cell, title in zip(cells, same, strict=True):
                if title in keys and split_unit(cell)[1] != split_unit(title)[1]:
                    raise InputError(
                        f"line {line}: the title {title!r} becomes {cell!r}. Save the rows of "
                        "each unit in a file of their own."
                    )
            yield line, same


def _plain(title: str) -> str:
    return letters(split_unit(title)[0])


def _in_order(block: pd.DataFrame, header: Header, top: int, titles: list[Any]) -> pd.DataFrame:
    if header.sheet.separator:
        _check_width(block, header.sheet.separator, top, titles)
    if titles is header.titles and block.shape[1] == len(titles):
        return block
    places = {key: at for at, key in enumerate(_numbered(titles))}
    blank = pd.Series("", index=block.index, dtype=object)
    columns = (block.get(places.get(key, -1), blank) for key in _numbered(header.titles))
    return pd.DataFrame(dict(enumerate(columns)), copy=False)


def _check_width(block: pd.DataFrame, separator: str, top: int, titles: list[Any]) -> None:
    width = sum(map(bool, titles)) if separator == " " else len(titles)
    beyond = [
        (line, -position)
        for position in block.columns[width:]
        for line, cell in block[position][~is_empty(block[position])].items()
        if is_number(cell)
    ]
    if beyond:
        line, last = min(beyond)
        raise InputError(
            f"line {line} has {1 - last} cells, but the header on line {top} has "
            f"{width}. Give each column a title, and quote any cell with {separator!r}."
        )
    if separator == " " and len(block):
        block = block.reindex(columns=range(width)).dropna(how="all")
        if (is_short := is_empty(block[width - 1])).any():
            raise InputError(
                f"line {block.index[is_short][0]} lacks a cell, and spaces do not show which. "
                "Save the log as CSV."
            )


def _numbered(titles: list[Any]) -> Iterator[tuple[Any, int]]:
    seen: Counter[Any] = Counter()
    for title in titles:
        seen[title] += 1
        yield title, seen[title]
