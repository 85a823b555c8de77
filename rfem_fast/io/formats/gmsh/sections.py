"""The sections of a Gmsh file, and their numbers as text or binary."""

import re

import numpy as np

from ...._errors import MeshError
from ...._kernels import Array
from ...text import as_integers, decode, gathered, parse_numbers, record_starts, require_available

_OPENING = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_NAME = re.compile(rb'\s*(\d+)\s+(-?\d+)\s+(?:"(.*)"|(\S.*?))\s*')
_KNOWN = "MeshFormat PhysicalNames Entities PartitionedEntities Nodes Elements Periodic ElementData"
_KNOWN += " ParametricNodes"
# Version 1 has names of its own.
_SPELLINGS = {name.lower(): name for name in _KNOWN.split()} | {"nod": "Nodes", "elm": "Elements"}


class Section:
    """The numbers of one section, read in turn. A binary file has `types` for their kinds."""

    def __init__(self, name: str, body: bytes, types: dict[str, str] | None) -> None:
        self._name, self._types, self._position = f"${name}", types, 0
        text_type = np.int64 if name == "Elements" else float
        self._body = body
        self._numbers = np.empty(0) if types else parse_numbers(body, self._name, text_type)

    def take(self, kind: str, count: int) -> Array:
        if self._types is not None:
            values = self.records(np.dtype(self._types[kind]), count)
        else:
            require_available(self._name, count, len(self._numbers) - self._position)
            values = self._numbers[self._position : self._position + count]
            self._position += count
        return values.astype(float) if kind == "double" else as_integers(values, self._name)

    def records(self, dtype: np.dtype, count: int) -> Array:
        require_available(self._name, count, (len(self._body) - self._position) // dtype.itemsize)
        values = np.frombuffer(self._body, dtype, count, self._position)
        self._position += count * dtype.itemsize
        return values

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self, kind: str) -> Array:
        return self.take(kind, self.one("size"))

    def count_line(self) -> int:
        """Version 2 gives its counts as text even in binary files."""
        if self._types is None:
            return self.one("int")
        self._position = self._body.find(b"\n") + 1
        return Section(self._name[1:], self._body[: self._position], None).one("int")

    def remaining_integers(self) -> Array:
        if self._types is None:
            return self.take("int", len(self._numbers) - self._position)
        return self.take("int", (len(self._body) - self._position) // 4)

    def numbered_rows(self, count: int, width: int) -> tuple[Array, Array]:
        """Rows of an integer and some doubles."""
        if self._types is None:
            rows = self.take("double", (1 + width) * count).reshape(-1, 1 + width)
            return as_integers(rows[:, 0], self._name), rows[:, 1:]
        kinds = [("tag", self._types["int"]), ("x", self._types["double"], (width,))]
        rows = self.records(np.dtype(kinds), count)
        return rows["tag"].astype(np.int64), rows["x"].astype(float)

    def holds_more(self, count: int) -> bool:
        """For text: whether more than so many numbers are left."""
        return len(self._numbers) - self._position > count

    def parametric_nodes(self, count: int) -> tuple[Array, Array]:
        """After a node come its entity's dimension and tag, and its place on a curve or face."""
        words, wide = self._numbers[self._position :], 1
        if self._types is not None:
            words, wide = np.frombuffer(self._body, "u1", offset=self._position), 2
            words = words[: len(words) // 4 * 4].view(self._types["int"])
        dimensions = np.append(words[1 + 3 * wide :], np.zeros(1 + 3 * wide))[: len(words)]
        places = (dimensions == 1) + 2 * (dimensions == 2)
        starts, is_whole = record_starts(3 + wide * (3 + places))
        if not is_whole or len(starts) != count:
            raise MeshError(
                f"{self._name} is truncated or corrupt: it does not hold {count:,} nodes"
            )
        points = gathered(words, starts + 1, 3 * wide)
        points = points if self._types is None else points.view(self._types["double"])
        return as_integers(words[starts], self._name), points.astype(float)

    def finish(self) -> None:
        if self._types is None:
            more = self._position < len(self._numbers)
        else:
            more = bool(self._body[self._position :].strip())
        if more:
            raise MeshError(f"{self._name} holds more data than its header says")


def _closing(data: bytes, name: bytes, start: int) -> tuple[int, int]:
    if (end := data.find(b"$End" + name, start)) >= 0:
        return end, end + len(name) + 4
    if match := re.compile(rb"(?i)\$End" + name).search(data, start):
        return match.span()
    text = name.decode()
    raise MeshError(f"the file is truncated: the section ${text} has no $End{text}")


def split_sections(data: bytes) -> tuple[dict[str, bytes], list[bytes]]:
    """By name, and apart from them each $ElementData."""
    sections, arrays, position = dict[str, bytes](), [], 0
    while match := _OPENING.match(data, position):
        name = _SPELLINGS.get(match[1].decode().lower(), match[1].decode())
        end, position = _closing(data, match[1], match.end())
        if name in sections and name in ("Nodes", "Elements"):
            raise MeshError(f"the file has several ${name} sections; save it from Gmsh as one mesh")
        if name == "ElementData":
            arrays.append(data[match.end() : end])
        else:
            sections[name] = data[match.end() : end]
        if match[1].upper() == b"NOD":
            sections.setdefault("MeshFormat", b"1 0 8")
    if "MeshFormat" not in sections:
        raise MeshError("this is not a Gmsh mesh: it has no $MeshFormat")
    if rest := data[position:].strip(b" \t\r\n\0\x1a"):
        raise MeshError(f"the file is truncated or corrupt: {decode(rest[:30])!r} is in no section")
    if "ParametricNodes" in sections:
        sections.setdefault("Nodes", sections["ParametricNodes"])
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise MeshError(f"the file has no ${name} section; it may be truncated")
    return sections, arrays


def file_format(body: bytes) -> tuple[float, dict[str, str] | None]:
    line, _, rest = body.lstrip().partition(b"\n")
    header = parse_numbers(line, "$MeshFormat")
    if len(header) != 3 or header[1] not in (0, 1):
        raise MeshError(f"$MeshFormat should be like '4.1 0 8', not {decode(line[:30])!r}")
    version, binary, size = header
    if not (1 <= version < 3 or version in (4, 4.1)):
        raise MeshError(f"Gmsh format {version:g} is not supported; save the mesh as 4.1 or 2.2")
    if not binary:
        return version, None
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(rest[:4])
    if order is None or size not in (4, 8):
        raise MeshError("the binary $MeshFormat section is corrupt")
    return version, {"int": f"{order}i4", "size": f"{order}i{size:g}", "double": f"{order}f8"}


def physical_names(body: bytes) -> dict[tuple[int, int], str]:
    """Before version 2.1 a name has no dimension, and so is listed under each."""
    lines = [line for line in body.splitlines() if line.strip()]
    if lines[1:] and all(re.match(rb'\s*\d+\s+"', line) for line in lines[1:]):
        lines = [b"%d %b" % (level, line) for line in lines[1:] for level in range(4)]
        lines.insert(0, b"%d" % len(lines))
    matches = [_NAME.fullmatch(line) for line in lines[1:]]
    if lines and (None in matches or lines[0].strip() != b"%d" % len(matches)):
        raise MeshError('$PhysicalNames must hold a count, then that many lines: dim tag "name"')
    return {
        (int(match[1]), abs(int(match[2]))): decode(match[4] if match[3] is None else match[3])
        for match in filter(None, matches)
    }
