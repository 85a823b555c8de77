"""The keywords of an input file, with their options and their lines of data."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ...._errors import MeshError
from ...._kernels import Array
from ...sources import Source
from ...text import Table, decode, parse_numbers

_INCLUDE = re.compile(rb'(?im)^[ \t]*\*[ \t]*INC[LUDE \t]*,\s*I[NPUT \t]*=[ \t]*"?([^"\n,]*)[^\n]*')
# A keyword line that ends with a comma goes on in the next line, if that holds an option.
_KEYWORD_LINE = re.compile(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[^\n*]*=))*[^\n]*)")
_NUMBERS = bytes.maketrans(b",Dd", b" ee")
_WITH_DATA = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE")
UNSUPPORTED = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")
# The keywords that are read, with all their parameters. Both may be shortened, if that is clear.
_PARAMETERS = {
    "NODE": "INPUT NSET SYSTEM",
    "ELEMENT": "ELSET FILE INPUT OFFSET TYPE",
    "NSET": "ELSET GENERATE INPUT INSTANCE INTERNAL NSET UNSORTED",
    "ELSET": "ELSET GENERATE INPUT INSTANCE INTERNAL UNSORTED",
    "SURFACE": "COMBINE CROP INPUT INTERNAL NAME PROPERTY TRIM TYPE",
    "PART": "NAME",
    "INSTANCE": "INSTANCE LIBRARY NAME PART",
    **dict.fromkeys(("ASSEMBLY", "ENDPART", "ENDINSTANCE", "ENDASSEMBLY", "SYSTEM"), ""),
    **dict.fromkeys(UNSUPPORTED, ""),
}
_OF_SECTIONS = "ELSET MATERIAL"


class Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: bytes

    def _spaced(self, body: bytes) -> bytes:
        """Between commas, blanks do not count."""
        return body.translate(_NUMBERS, b" \t" * (b"," in body))

    def numbers(self) -> Array:
        return parse_numbers(self._spaced(self.body), f"*{self.keyword}")

    def table(self) -> Table:
        """A field that is left empty is zero."""
        body = re.sub(rb"([,\n])(?=[ \t]*,[ \t,]*[^\s,])", rb"\g<1>0", self.body)
        return Table(self._spaced(body), f"*{self.keyword}")

    def rows(self, width: int) -> Array:
        """A row may take several lines. CalculiX passes over what a line has too many."""
        if self.body.lstrip().partition(b"\n")[0].strip(b", \t").count(b",") >= width:
            return self.table().columns(0, width)
        numbers = self.numbers()
        if len(numbers) % width == 0:
            return numbers.reshape(-1, width)
        raise MeshError(f"*{self.keyword} is truncated or corrupt: rows need {width} numbers")

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise MeshError(f"*{self.keyword} lacks its {name}")
        return self.options[name]


def words_of(line: bytes) -> list[str]:
    words = re.findall(r'(?:"[^"]*"|[^,"\n])+', decode(line))
    return [word.strip().replace('"', "") for word in words if word.strip()]


def _in_full(word: str, known: Iterable[str]) -> str:
    word = "".join(word.upper().split())
    fitting = [name for name in known if name.startswith(word)]
    return fitting[0] if word and len(fitting) == 1 else word


def _without_comments(source: Source) -> bytes:
    return re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", b"\n" + source.text())


def cards_of(source: Source) -> Iterator[Card]:
    _, *parts = _KEYWORD_LINE.split(source.with_includes(_without_comments, _INCLUDE))
    for line, body in zip(parts[::2], parts[1::2], strict=True):
        keyword, *words = words_of(line) or [""]
        pairs = (word.partition("=") for word in words)
        keyword = _in_full(keyword, _PARAMETERS)
        known = _PARAMETERS.get(keyword, _OF_SECTIONS).split()
        options = {_in_full(key, known): value.strip() for key, _, value in pairs}
        for name in {"TYPE", "SYSTEM"} & set(options):
            options[name] = "".join(options[name].split())
        if keyword in _WITH_DATA and "INPUT" in options:
            other = source.other(options["INPUT"], "included file", source.path.parent)
            body = _without_comments(other) + b"\n" + body
        yield Card(keyword, options, body)
