"""Gmsh files of versions 1, 2 and 4, ASCII and binary."""

import re

import numpy as np

from ...._errors import MeshError, warn
from ...._kernels import Array, kernel
from ...contents import SHAPES, Contents, Numbering, split_by
from ...markers import TAG_ARRAY, add_markers, is_ours
from ...sources import Source
from ...text import decode, gathered, record_starts, require_available
from .elements import TYPES, element_type
from .sections import Section, file_format, physical_names, split_sections

_NODE_COUNTS = np.array([TYPES.get(kind, ("", 0))[1] for kind in range(max(TYPES) + 1)])
_DATA_HEADER = re.compile(rb'\s*1\s+"([^"\n]*)"\s+1\s+\S+\s+3\s+\d+\s+1\s+(\d+)[ \r]*\n')


@kernel
def _scan_elements(numbers: Array, binary: bool, node_counts: Array, table: Array) -> int:
    """Fill in each element's type, physical tag, first node and own number.

    Returns the position reached.
    """
    position = left_in_run = kind = tags = 0
    for element in range(len(table)):
        if position + (3 if left_in_run == 0 else 1) > len(numbers):
            return -1
        if not binary:
            table[element, 3] = numbers[position]
            kind, tags = numbers[position + 1], numbers[position + 2]
            position += 2
        elif left_in_run == 0:
            kind, left_in_run, tags = numbers[position : position + 3]
            position += 3
        left_in_run -= binary
        table[element, 0] = kind
        if not 0 <= kind < len(node_counts) or node_counts[kind] == 0:
            return -2 - element
        if not 0 <= tags <= len(numbers) - position - 1 - node_counts[kind]:
            return -1
        table[element, 1] = abs(numbers[position + 1]) if tags else 0
        if binary:
            table[element, 3] = numbers[position]
        table[element, 2] = position + 1 + tags
        position += 1 + tags + node_counts[kind]
    return position


def _periodic_links(body: bytes, types: dict[str, str] | None, version: float) -> list[Array]:
    """Rows of a node and its image for each link. Before version 4.1 they are always text."""
    if version < 4.1:
        body, types = re.sub(rb"(?i)Affine(?:\s+\S+){16}", b"", body), None
    section, links = Section("Periodic", body, types), []
    for _ in range(section.one("size")):
        section.take("int", 3)
        if version >= 4.1:
            section.counted("double")
        links.append(section.take("size", 2 * section.one("size")).reshape(-1, 2))
    section.finish()
    return links


def _scan_version_1(numbers: Array) -> tuple[Array, bool]:
    """Each has its number, type, physical tag, entity and count of nodes before those."""
    starts, is_whole = record_starts(np.append(numbers[4:] + 5, np.zeros(4, int))[: len(numbers)])
    if not is_whole:
        return np.empty((0, 4), dtype=np.int64), False
    own, kinds, tags, _, counts = gathered(numbers, starts, 5).T
    is_whole = all((counts[it] == element_type(kind)[1]).all() for kind, it in split_by(kinds))
    return np.column_stack([kinds, np.abs(tags), starts + 5, own]), is_whole


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._sections, self._arrays = split_sections(data)
        self._version, self._types = file_format(self._sections["MeshFormat"])
        self._names = physical_names(self._sections.get("PhysicalNames", b""))
        self.contents, self._own_numbers = Contents(), list[Array]()
        if self._version < 3:
            self._nodes = self._old_nodes()
            self._read_old_elements()
        else:
            self._nodes = self._new_nodes()
            self._read_new_elements()
        self._read_periodic()
        self._read_subdomains()

    def _section(self, name: str) -> Section:
        return Section(name, self._sections[name], self._types)

    def _group(self, dimension: int, tag: int, elements: Array) -> None:
        if name := self._names.get((dimension, tag)):
            self.contents.group(name, elements)
        self.contents.group(tag, elements)

    def _old_nodes(self) -> Numbering:
        section = self._section("Nodes")
        count = section.count_line()
        # Version 1 has no other name for such a section.
        is_longer = self._version < 2 and section.holds_more(6 * count - 1)
        if is_longer or self._sections["Nodes"] is self._sections.get("ParametricNodes"):
            return self.contents.add_nodes(*section.parametric_nodes(count))
        nodes = section.numbered_rows(count, 3)
        section.finish()
        return self.contents.add_nodes(*nodes)

    def _read_old_elements(self) -> None:
        section = self._section("Elements")
        count, numbers = section.count_line(), section.remaining_integers()
        require_available("$Elements", 2 * count, len(numbers))
        if self._version < 2:
            table, is_whole = _scan_version_1(numbers)
        else:
            table = np.empty((count, 4), dtype=np.int64)
            reached = _scan_elements(numbers, self._types is not None, _NODE_COUNTS, table)
            if reached < -1:
                element_type(table[-2 - reached, 0])
            is_whole = reached == len(numbers)
        if not is_whole or len(table) != count:
            raise MeshError(
                f"$Elements is truncated or corrupt: it does not hold {count:,} elements"
            )
        self.contents.reserve(count)
        self._own_numbers.append(table[:, 3])
        for kind, elements in split_by(table[:, 0]):
            shape, width, layout = element_type(kind)
            nodes = self._nodes.positions(
                gathered(numbers, table[elements, 2], width), "an element"
            )
            self.contents.add(shape, nodes, layout, elements)
            for tag, members in split_by(table[elements, 1]):
                if tag:
                    self._group(SHAPES[shape][0], tag, elements[members])

    def _entity_groups(self, name: str) -> dict[tuple[int, int], list[int]]:
        section, partitioned, groups = self._section(name), name != "Entities", {}
        if partitioned:
            section.one("size")
            section.take("int", 2 * section.one("size"))
        for dimension, count in enumerate(section.take("size", 4)):
            for _ in range(count):
                tag, parent_dimension = section.one("int"), dimension
                if partitioned:
                    parent_dimension = section.take("int", 2)[0]
                    section.counted("int")
                section.take("double", 6 if dimension or self._version == 4 else 3)
                physical = np.abs(section.counted("int")).tolist()
                # A seam between partitions lists the groups of the body that it cuts.
                groups[dimension, tag] = physical if parent_dimension == dimension else []
                if dimension:
                    section.counted("int")
        section.finish()
        return groups

    def _totals(self, section: Section) -> Array:
        """Of the blocks, and of the items in them."""
        return section.take("size", 2 if self._version == 4 else 4)[:2]

    def _block_header(self, section: Section) -> tuple[int, int, int, int]:
        """The dimension, the entity, the kind of its items, and their count."""
        first, second, kind = section.take("int", 3).tolist()
        dimension, entity = (second, first) if self._version == 4 else (first, second)
        return dimension, entity, kind, section.one("size")

    def _new_nodes(self) -> Numbering:
        section = self._section("Nodes")
        blocks, total = self._totals(section)
        tags, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
        for _ in range(blocks):
            dimension, _, parametric, count = self._block_header(section)
            width = 3 + (min(max(dimension, 0), 3) if parametric else 0)
            if self._version == 4:
                own, rows = section.numbered_rows(count, width)
            else:
                own, rows = section.take("size", count), section.take("double", width * count)
            tags.append(own)
            points.append(rows.reshape(-1, width)[:, :3])
        section.finish()
        if total != (held := sum(map(len, tags))):
            raise MeshError(f"$Nodes claims {total:,} nodes, but holds {held:,}")
        return self.contents.add_nodes(np.concatenate(tags), np.concatenate(points))

    def _read_new_elements(self) -> None:
        entities: dict[tuple[int, int], list[int]] = {}
        for name in ("Entities", "PartitionedEntities"):
            entities |= self._entity_groups(name) if name in self._sections else {}
        section, contents = self._section("Elements"), self.contents
        blocks, total = self._totals(section)
        for _ in range(blocks):
            dimension, entity, kind, count = self._block_header(section)
            shape, width, layout = element_type(kind)
            rows = section.take("int" if self._version == 4 else "size", count * (width + 1))
            rows = rows.reshape(-1, width + 1)
            self._own_numbers.append(rows[:, 0].copy())
            elements = contents.add(shape, self._nodes.positions(rows[:, 1:], "an element"), layout)
            for tag in entities.get((dimension, entity), []):
                self._group(dimension, tag, elements)
        section.finish()
        if total != contents.count:
            raise MeshError(f"$Elements claims {total:,} elements, but holds {contents.count:,}")

    def _read_periodic(self) -> None:
        if "Periodic" not in self._sections:
            return
        try:
            links = _periodic_links(self._sections["Periodic"], self._types, self._version)
        except MeshError as error:  # The mesh is whole without them.
            warn(f"the periodic pairs are left out: {error}")
            return
        saved = (pairs[self._nodes.defines(pairs).all(axis=1)] for pairs in links)
        self.contents.periodic = [self._nodes.positions(pairs, "$Periodic") for pairs in saved]

    def _read_subdomains(self) -> None:
        """Our result files keep theirs as data on the elements."""
        headers = filter(None, map(_DATA_HEADER.match, self._arrays))
        if not (ours := {name: it for it in headers if is_ours(name := decode(it[1]))}):
            return
        elements, arrays = Numbering("element", np.concatenate(self._own_numbers)), {}
        for name, header in ours.items():
            section = Section("ElementData", header.string[header.end() :], self._types)
            own, values = section.numbered_rows(int(header[2]), 1)
            arrays[name] = np.full(self.contents.count, -float(name == TAG_ARRAY))
            arrays[name][elements.positions(own, "$ElementData")] = values[:, 0]
        add_markers(self.contents, arrays, np.arange(self.contents.count))


def read_gmsh(source: Source) -> Contents:
    return _Reader(source.data).contents
