"""Text as editors and programs save it, and its numbers, without a loop over its lines."""

import codecs
import contextlib
import re
import unicodedata
import warnings
from xml.etree import ElementTree

import numpy as np

from .._errors import MeshError
from .._kernels import Array, kernel
from .._limits import require_room

# Fortran writes 1.0D-3, and with an exponent of three digits 1.0-103.
FORTRAN = bytes.maketrans(b"Dd", b"ee")
_BARE_EXPONENT = re.compile(rb"[+-](?<=[\d.].)\d{3}(?!\S)")


def without_byte_order_mark(data: bytes) -> bytes:
    """The bytes of a file, as UTF-8 if a mark says that it is UTF-16."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decode(text: bytes) -> str:
    """UTF-8 if the text is valid as that, which Latin-1 with accents practically never is."""
    try:
        return unicodedata.normalize("NFC", text.decode())
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _numbers_or_none(text: bytes, dtype: type) -> Array | None:
    # NumPy before 2.3 stops at a bad word with a mere warning; the added number shows that.
    with warnings.catch_warnings(), contextlib.suppress(ValueError):
        warnings.simplefilter("ignore", DeprecationWarning)
        numbers: Array = np.fromstring(text + b" 7654321", dtype=dtype, sep=" ")
        if len(numbers) and numbers[-1] == 7654321:
            return numbers[:-1]
    return None


def _with_exponents(text: bytes) -> bytes:
    return _BARE_EXPONENT.sub(rb"e\g<0>", text.translate(FORTRAN))


def parse_numbers(text: bytes, where: str, dtype: type = float) -> Array:
    """All numbers in a text that holds nothing else."""
    if not text or text.isspace():
        return np.empty(0, dtype=dtype)
    if (numbers := _numbers_or_none(text, dtype)) is None:
        numbers = _numbers_or_none(_with_exponents(text), dtype)
    if numbers is not None:
        return numbers
    for word in text.split():
        try:
            dtype(_with_exponents(word))
        except (ValueError, OverflowError):
            kind = "a number" if dtype is float else "an integer"
            raise MeshError(f"{where} has {decode(word[:30])!r} in place of {kind}") from None
    raise MeshError(f"{where} holds text that is not a list of numbers")


def as_integers(values: Array, where: str) -> Array:
    if values.dtype.kind == "f":
        fractional = ~(np.abs(values) < 2**53) | (values != np.rint(values))
        if fractional.any():
            raise MeshError(f"{where} has {values[fractional][0]} in place of an integer")
    return values.astype(np.int64, copy=False)


def require_available(where: str, claimed: int, available: int) -> None:
    if not 0 <= claimed <= available:
        raise MeshError(
            f"{where} is truncated or corrupt: its header claims {claimed:,} more values, "
            f"but it holds only {available:,}"
        )


def word_starts(text: bytes) -> Array:
    is_word = np.frombuffer(b" " + text, dtype=np.uint8) > 32
    return np.flatnonzero(is_word[1:] > is_word[:-1])


def line_ends(text: bytes) -> Array:
    """The last line ends with the text."""
    return np.append(np.flatnonzero(np.frombuffer(text, dtype=np.uint8) == 10), len(text))


def _words_by_line(text: bytes, ends: Array) -> Array:
    return np.diff(np.searchsorted(word_starts(text), ends), prepend=0)


def keyword_sections(text: bytes, keyword: re.Pattern[bytes]) -> dict[str, bytes]:
    """What follows each keyword, by that in lower case."""
    _, *parts = keyword.split(text)
    return dict(zip((it.decode().lower() for it in parts[::2]), parts[1::2], strict=True))


def gathered(values: Array, starts: Array, width: int) -> Array:
    """A row of `width` values from each start."""
    return values[starts[:, None] + np.arange(width)]


class Table:
    """Lines of numbers that may differ in length. Blank lines do not count."""

    def __init__(self, text: bytes, where: str, dtype: type = float) -> None:
        self._where, self._values = where, parse_numbers(text, where, dtype)
        sizes = _words_by_line(text, line_ends(text))
        self.sizes = sizes[sizes > 0]
        self._starts = np.cumsum(self.sizes) - self.sizes
        if self.sizes.sum() != len(self._values):
            raise MeshError(f"{where} holds text that is not a list of numbers")

    def columns(self, first: int, width: int, lines: Array | slice = slice(None)) -> Array:
        if first < 0 or width < 0 or (self.sizes[lines] < first + width).any():
            raise MeshError(f"{self._where} is truncated or corrupt: a line has too few numbers")
        return gathered(self._values, self._starts[lines] + first, width)

    def integers(self, first: int, width: int, lines: Array | slice = slice(None)) -> Array:
        return as_integers(self.columns(first, width, lines), self._where)

    def padded(self, width: int) -> Array:
        """The first columns, with zeros where a line has ended."""
        places = np.minimum(self._starts[:, None] + np.arange(width), len(self._values) - 1)
        return np.where(np.arange(width) < self.sizes[:, None], self._values[places], 0)


class Lines:
    """The lines of a text that are not blank, read in turn, singly or in runs."""

    def __init__(self, text: bytes) -> None:
        ends = line_ends(text)
        is_filled = _words_by_line(text, ends) > 0
        self._text, self._ends, self._next = text, np.append(0, ends[is_filled]), 0

    @property
    def left(self) -> int:
        return len(self._ends) - 1 - self._next

    def take(self, count: int, where: str) -> bytes:
        require_available(where, count, self.left)
        self._next += count
        return self._text[self._ends[self._next - count] : self._ends[self._next]]

    def line(self, where: str) -> bytes:
        if self.left == 0:
            raise MeshError(f"the file is truncated: it ends within {where}")
        return self.take(1, where).strip()

    def count(self, where: str) -> int:
        return first_integer(self.line(where), where)

    def table(self, count: int, where: str, dtype: type = float) -> Table:
        return Table(self.take(count, where), where, dtype)


def first_integer(line: bytes, where: str) -> int:
    if not (match := re.match(rb"\s*(\d{1,18})(?!\S)", line)):
        raise MeshError(f"{where} has {decode(line.strip()[:30])!r} in place of a count")
    return int(match[1])


@kernel
def _follow(lengths: Array, starts: Array) -> int:
    position = count = 0
    while position < len(lengths) and count < len(starts):
        starts[count] = position
        count += 1
        if not 0 < lengths[position] <= len(lengths) - position:
            return -count
        position += lengths[position]
    return count


def record_starts(lengths: Array) -> tuple[Array, bool]:
    """Where records start, given the length that one would have at each place, or 0 for none.

    Also whether they fill the whole. If not, the last one is at fault.
    """
    starts = np.empty(len(lengths), dtype=np.int64)
    count = _follow(np.array(lengths, dtype=np.int64), starts)
    return starts[: abs(count)].copy(), count >= 0


def _with_entities(text: str) -> str:
    """Only plain ones, which name no file and no other entity, so their size is known."""
    declared = r"""<!ENTITY\s+([\w.-]+)\s+(?:"([^"&%<]*)"|'([^'&%<]*)')\s*>"""
    values = {name: first or second for name, first, second in re.findall(declared, text)}
    if "<!ENTITY" in (text := re.sub(declared, "", text)):
        raise MeshError("XML entities that refer to files or to other entities are not supported")
    size = len(text) + sum(len(values.get(name, "")) for name in re.findall(r"&([\w.-]+);", text))
    require_room("the text with its entities", indices=0, memory=4 * size, error=MeshError)
    return re.sub(r"&([\w.-]+);", lambda use: values.get(use[1], use[0]), text)


def parse_xml(data: bytes, root_tag: str) -> ElementTree.Element:
    if b"<" + root_tag.encode() not in data:
        raise MeshError(f"this is not a {root_tag} document, or it is truncated")
    text = decode(data).strip()
    try:
        return ElementTree.fromstring(_with_entities(text) if "<!ENTITY" in text else text)
    except ElementTree.ParseError as error:
        raise MeshError(f"the XML is truncated or corrupt: {error}") from None
