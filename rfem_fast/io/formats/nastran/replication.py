"""Cards that are given by how they differ from the one before.

A field `=` repeats that card's, `==` all that are left, and `*x` or `*(x)` adds x. A line `=n`
applies the last such card n more times.
"""

import re

from ...._errors import MeshError
from ...sources import Budget
from ...text import decode

_MARKED = re.compile(rb"(?m)^[^\n=]*=[^\n]*")
_REPEAT = re.compile(rb"=\(?(\d{1,9})\)?")
_STEP = re.compile(rb"\*\(?([^()]+)\)?")
_MESH_CARD = re.compile(rb"GRID|C")
_FIELDS = 9


def _fields(line: bytes) -> list[bytes]:
    parts = line.split(b",") if b"," in line else [line[at : at + 8] for at in range(0, 72, 8)]
    return [part.strip() for part in [*parts, *[b""] * _FIELDS][:_FIELDS]]


def _sum(*words: bytes) -> bytes:
    try:
        if b"." not in b"".join(words):
            return b"%d" % sum(int(word or 0) for word in words)
        spelt = (re.sub(rb"(?<=[\d.])(D|(?=[+-]))", b"E", word) for word in words)
        return b"%r" % sum(float(word or 0) for word in spelt)
    except ValueError:
        raise MeshError(f"a card adds {decode(words[1])!r} to {decode(words[0])!r}") from None


def _applied(rule: list[bytes], last: list[bytes]) -> list[bytes]:
    card = list[bytes]()
    for word, old in zip(rule, last, strict=True):
        if word == b"==":
            return card + last[len(card) :]
        step = _STEP.fullmatch(word) if card else None
        card.append(old if word == b"=" else _sum(old, step[1]) if step else word)
    return card


def _last_card(text: bytes) -> list[bytes]:
    """Its name is marked with a + if it is not all on one line of small or free fields."""
    end, is_continued = len(text := text.rstrip()), False
    while end > 0:
        start = text.rfind(b"\n", 0, end) + 1
        if (card := _fields(line := text[start:end]))[0][:1].isalpha():
            is_long = is_continued or b"*" in card[0] or line.count(b",") > _FIELDS
            return [card[0] + b"+" * is_long, *card[1:]]
        end, is_continued = start - 1, True
    return []


def expanded(bulk: bytes, budget: Budget) -> bytes:
    parts, position = list[bytes](), 0
    last, rule = list[bytes](), list[bytes]()
    for match in _MARKED.finditer(bulk) if b"=" in bulk else ():
        parts.append(before := bulk[position : match.start()])
        if found := _last_card(before):
            last, rule = found, []
        position, own = match.end(), _fields(match[0])
        if not own[0].startswith(b"=") and not {b"=", b"=="} & set(own):  # An equation, say.
            parts.append(match[0])
            last = [own[0] + b"+"]
            continue
        if last and not _MESH_CARD.match(own[0] if own[0][:1].isalpha() else last[0]):
            last = [(own[0] if own[0][:1].isalpha() else last[0]) + b"+"]
            parts.append(b"SKIPPED")
            continue
        repeat = _REPEAT.fullmatch(own[0])
        rule = own if repeat is None else [b"=", *own[1:]] if any(own[1:]) else rule
        if not (last and rule) or last[0].endswith(b"+") or not re.match(rb"[A-Z=]", own[0]):
            raise MeshError(
                f"the line {decode(match[0].strip())!r} replicates no card of one line: "
                "write those cards out"
            )
        budget.spend(80 * (count := int(repeat[1]) if repeat else 1), "the replicated cards")
        for _ in range(count):
            parts.append(b",".join(last := _applied(rule, last)) + b"\n")
    return b"".join([*parts, bulk[position:]])
