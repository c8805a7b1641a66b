"""Read a user's file as text, in whichever encoding their tools saved it."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from charset_normalizer import from_bytes

from pymamodels.errors import InputError

MEGABYTE = 1_000_000
# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = [
    f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)
]
_DETECTION_BYTES = 100_000


def read_bytes(path: Path, limit: int, advice: str = "") -> bytes:
    """Return the file's content. One above `limit` bytes is refused before it is read."""
    try:
        too_large = path.stat().st_size > limit
        with path.open("rb") as file:
            data = b"" if too_large else file.read(limit + 1)  # A pipe has no size.
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror}).") from error
    if too_large or len(data) > limit:
        cause = f"{path}: the file is larger than the limit of {limit / MEGABYTE:g} MB."
        raise InputError(f"{cause} {advice}".strip())
    if not data or data.isspace():
        raise InputError(f"{path}: the file is empty.")
    return data


def decode(data: bytes, encoding: str | None = None, expected: Iterable[str] = ()) -> str:
    """Decode `data`, with "\\n" for every kind of line end.

    Nothing in a file marks its Windows code page. The one that spells most of the `expected`
    names wins, and the detector decides between equals.
    """
    encoding = encoding or unicode_encoding(data)
    try:
        text = data.decode(encoding) if encoding else _from_code_page(data, expected)
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from error
    except UnicodeDecodeError as error:
        raise InputError(
            f"byte {error.start} is not valid {encoding}. Save the file again as UTF-8."
        ) from error
    text = text.lstrip("\ufeff")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" not in text:
        return text
    if "\0" in text.partition("\n")[0]:
        raise InputError("this is not a text file. Save it as UTF-8 text.")
    # A logger that loses power leaves zeros. Dropping them could join two halves into one number.
    return re.sub("\0+", "\ufffd", text)


def fold(text: str) -> str:
    """Return `text` without differences of case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def unicode_encoding(data: bytes) -> str | None:
    """The form of Unicode that `data` is in, or None for a code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if head[1::2].count(0) > len(head) // 4 and not head[::2].count(0):
        return "utf-16-le"
    if head[::2].count(0) > len(head) // 4 and not head[1::2].count(0):
        return "utf-16-be"
    try:
        if not data.isascii():
            data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _from_code_page(data: bytes, expected: Iterable[str]) -> str:
    head = data[:_DETECTION_BYTES]
    # Lines of plain digits only dilute the evidence.
    evidence = b"\n".join(line for line in head.splitlines() if not line.isascii())
    detected = [match.encoding for match in from_bytes(evidence, cp_isolation=_CODE_PAGES)]
    names = [fold(name) for name in expected if not name.isascii()]

    def merit(page: str) -> tuple[int, int]:
        text = head.decode(page, errors="replace")
        folded = fold(text)
        return sum(name in folded for name in names), -text.count("\ufffd")

    # UTF-8 with a stray byte still spells the names best.
    return data.decode(max([*detected, *_CODE_PAGES, "utf-8"], key=merit), errors="replace")
