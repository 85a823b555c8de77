"""The cards of Nastran's bulk data, in small, large or free fields."""

import re

import numpy as np

from ...._errors import MeshError
from ...._kernels import Array
from ...text import FORTRAN, line_ends, parse_numbers

_BATCH = 1 << 16


class Cards:
    """Where each card's fields lie in the text."""

    def __init__(self, text: bytes) -> None:
        self._text = text
        self._bytes = letters = np.frombuffer(text + b"\n", dtype=np.uint8)
        ends = line_ends(text)
        starts = np.append(0, ends[:-1] + 1)
        is_filled = np.maximum.reduceat(letters, starts) > 32
        self._starts, self._ends = starts, ends = starts[is_filled], ends[is_filled]
        self._commas = commas = np.append(np.flatnonzero(letters == ord(",")), len(text))
        self._first_comma = np.searchsorted(commas, starts)
        self._comma_count = np.searchsorted(commas[:-1], ends) - self._first_comma
        name_ends = np.minimum(np.minimum(starts + 8, ends), commas[self._first_comma])
        heads, kinds = np.unique(self._padded(starts, name_ends, 8).view("S8"), return_inverse=True)
        heads, kinds = np.char.strip(heads), kinds.ravel()
        self._is_large = (np.char.find(heads, b"*") >= 0)[kinds]
        is_first = np.char.isalpha(heads.astype("S1"))[kinds]
        self._card_of_line, self._first_lines = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
        self.names = np.char.rstrip(heads, b"* ")[kinds[is_first]]
        self.kinds = sorted({bytes(it).rstrip(b"* ") for it in heads if it[:1].isalpha()})
        # A free line may run on, unless its tenth field marks a continuation.
        room = np.where(self._is_large, 4, 8)
        tenth = letters[
            np.minimum(commas.take(self._first_comma + room, mode="clip") + 1, len(text))
        ]
        runs_on = (self._comma_count > room + 1) | (
            (self._comma_count > room) & (tenth >= 48) & (tenth <= 57)
        )
        self._fields = np.append(0, np.cumsum(np.where(runs_on, self._comma_count, room)))

    def _padded(self, starts: Array, stops: Array, width: int) -> Array:
        places = starts[:, None] + np.arange(width)
        return np.where(
            places < stops[:, None], self._bytes.take(places, mode="clip"), np.uint8(32)
        )

    def _spans(self, cards: Array, fields: Array) -> tuple[Array, Array]:
        wanted = self._fields[self._first_lines[cards]] + fields
        lines = np.minimum(np.searchsorted(self._fields, wanted, "right"), len(self._starts)) - 1
        is_there = (self._card_of_line[lines] == cards) & (wanted < self._fields[-1])
        place, width = wanted - self._fields[lines], np.where(self._is_large[lines], 16, 8)
        comma, count = self._first_comma[lines] + place, self._comma_count[lines]
        after, before = (self._commas.take(comma + step, mode="clip") for step in (0, 1))
        starts = np.where(count > 0, after + 1, self._starts[lines] + 8 + width * place)
        stops = np.minimum(np.where(count > 0, before, starts + width), self._ends[lines])
        return starts, np.where(is_there, stops, 0)

    def _parse(self, cards: Array, fields: Array, where: str, blank: float) -> Array:
        starts, stops = self._spans(cards.repeat(len(fields)), np.tile(fields, len(cards)))
        if (width := int((stops - starts).max(initial=0))) > 80:
            raise MeshError(f"{where} has a field of {width} characters")
        rows = self._padded(starts, stops, max(width, 0) + 2)
        rows[is_blank := (rows == 32).all(axis=1), 0] = ord("0")
        text = rows.tobytes().translate(FORTRAN)
        if b"." in text:  # An exponent may go without its letter, as in 1.5-3.
            text = re.sub(rb"([\d.])(?=[+-])", rb"\1e", text)
        if len(numbers := parse_numbers(text, where)) != len(rows):
            raise MeshError(f"{where} has a field with several numbers: check its columns")
        numbers[is_blank] = blank
        return numbers.reshape(len(cards), -1)

    def has_text(self, pattern: bytes) -> bool:
        return re.search(pattern, self._text) is not None

    def numbers(self, name: bytes, count: int, blank: float = 0.0) -> Array:
        """The first fields after the name, of all cards that have it."""
        cards, where = np.flatnonzero(self.names == name), f"a {name.decode()} card"
        batches = (cards[first : first + _BATCH] for first in range(0, len(cards), _BATCH))
        parts = (self._parse(batch, np.arange(count), where, blank) for batch in batches)
        return np.vstack([np.empty((0, count)), *parts])
