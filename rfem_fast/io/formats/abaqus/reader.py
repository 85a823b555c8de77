"""Abaqus input files: parts, instances, sets and surfaces."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from ...._errors import MeshError, warn
from ...._kernels import Array
from ...contents import Block, Contents, Numbering, by_block
from ...sources import Source
from ...text import as_integers
from ..coordinates import cartesian
from .cards import UNSUPPORTED, Card, cards_of, words_of
from .elements import ElementType, element_type


@dataclass
class _Body:
    """The cards of a part, an instance or the top level, and later where they ended up."""

    name: str = ""
    cards: list[Card] = field(default_factory=list)
    placement: Array = field(default_factory=lambda: np.empty(0))
    numberings: dict[str, Numbering] = field(default_factory=dict)
    sets: dict[tuple[str, str], list[Array]] = field(default_factory=dict)

    def find(self, kind: str, numbers: Array, user: str) -> Array:
        return self.numberings[kind].positions(as_integers(numbers, user), user)


def _placement(card: Card) -> Array:
    """A shift, and perhaps an axis with an angle. What a line leaves out is zero."""
    table = card.table()
    if len(table.sizes) > 2 or (table.sizes[:1] > 3).any() or (table.sizes > 7).any():
        return card.numbers()
    return np.delete(table.padded(7).ravel(), slice(3, 7))


def _bodies(source: Source) -> list[_Body]:
    """The instances, then the top level."""
    top, instances = _Body(), []
    parts: dict[str, _Body] = {}
    current, open_blocks = top, 0
    for card in cards_of(source):
        moved = card.keyword == "SYSTEM" and card.body.strip()
        if card.keyword in UNSUPPORTED or moved:
            raise MeshError(f"*{card.keyword} is not supported here: write out the whole mesh")
        if card.keyword == "PART":
            current = parts[card.option("NAME").upper()] = _Body()
        elif card.keyword == "INSTANCE":
            if (part := parts.get(card.option("PART").upper())) is None:
                raise MeshError(f"the part {card.option('PART')!r} is not defined")
            current = _Body(card.option("NAME"), list(part.cards), _placement(card))
            instances.append(current)
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = top
        else:
            current.cards.append(card)
        if card.keyword.removeprefix("END") in ("PART", "INSTANCE", "ASSEMBLY"):
            open_blocks += -1 if card.keyword.startswith("END") else 1
    if open_blocks:
        raise MeshError("the file is truncated: a *Part, *Instance or *Assembly has no *End")
    return (instances or [_Body(name, part.cards) for name, part in parts.items()]) + [top]


def _nodes(card: Card) -> Array:
    """Rows of a number and three coordinates."""
    rows, system = card.table().padded(4), card.options.get("SYSTEM", "R").upper()
    if system not in ("R", "C", "S"):
        raise MeshError(f"*NODE has the unknown coordinate system {system!r}")
    if system == "S":  # Its last angle is a latitude. This gives r and z.
        rows[:, [1, 3]] = cartesian("cylindrical", rows[:, [1, 3]], np.pi / 180)
    if system != "R":
        rows[:, 1:] = cartesian("cylindrical", rows[:, 1:], np.pi / 180)
    return rows


def _placed(points: Array, placement: Array) -> Array:
    """Translate, then turn by an angle in degrees about the axis through two points."""
    if len(placement) not in (0, 3, 10):
        raise MeshError("*INSTANCE needs a translation, which a rotation may follow")
    points = points + placement[:3] if len(placement) else points
    if len(placement) < 10 or placement[9] == 0:
        return points
    from scipy.spatial.transform import Rotation

    start, axis = placement[3:6], placement[6:9] - placement[3:6]
    turn = Rotation.from_rotvec(np.radians(placement[9]) * axis / np.linalg.norm(axis))
    return start + turn.apply(points - start)


class _Reader:
    def __init__(self, bodies: list[_Body]) -> None:
        self.contents = Contents()
        self._instances = {body.name.upper(): body for body in bodies[:-1]}
        self._spellings: dict[str, str] = {}
        self._types: list[tuple[Block, ElementType]] = []
        self._named: list[tuple[_Body, str, str, Array]] = []
        for body in bodies:
            earlier = len(self._named)
            self._read_mesh(body)
            self._firsts = np.array([block.numbers[0] for block, _ in self._types])
            for card in body.cards:
                if card.keyword in ("NSET", "ELSET"):
                    members = self._listed(body, card)
                    self._add_set(body, card.keyword, card.option(card.keyword), members, card)
                elif card.keyword == "SURFACE":
                    self._read_surface(body, card)
            self._name_materials(body, earlier)
        self._publish(bodies[-1])

    def _publish(self, top: _Body) -> None:
        """A name of the assembly hides that of a part, which then goes by its instance's."""
        contents = self.contents
        tables = {"NSET": contents.point_groups, "SKIN": contents.skins}
        hidden = {(kind == "ELSET", name) for body, kind, name, _ in self._named if body is top}
        for body, kind, name, members in self._named:
            is_hidden = body is not top and (kind == "ELSET", name) in hidden
            labels = [name] * (not is_hidden)
            if body is not top and (is_hidden or len(self._instances) > 1):
                labels.append(f"{body.name}.{name}")
            for label in labels:
                tables.get(kind, contents.groups).setdefault(label, []).append(members)

    def _name_materials(self, body: _Body, earlier: int) -> None:
        """Cells that were picked for a section have no name but their material's."""
        named = {name.upper() for _, kind, name, _ in self._named[earlier:] if kind == "ELSET"}
        for card in body.cards:
            cells, material = (card.options.get(key, "") for key in ("ELSET", "MATERIAL"))
            is_picked = ("ELSET", cells.upper()) in body.sets and cells.upper() not in named
            if card.keyword.endswith("SECTION") and material and is_picked:
                members = np.concatenate(body.sets["ELSET", cells.upper()])
                self._named.append((body, "ELSET", material, members))

    def _read_mesh(self, body: _Body) -> None:
        contents = self.contents
        tables = [(card, _nodes(card)) for card in body.cards if card.keyword == "NODE"]
        nodes = np.concatenate([np.empty((0, 4))] + [rows for _, rows in tables])
        points = _placed(nodes[:, 1:], body.placement)
        body.numberings["NSET"] = contents.add_nodes(as_integers(nodes[:, 0], "*NODE"), points)
        for card, rows in tables:
            if name := card.options.get("NSET"):
                self._add_set(body, "NSET", name, body.find("NSET", rows[:, 0], "*NODE"), card)
        first, numbers = contents.count, [np.empty(0, dtype=np.int64)]
        for card in (card for card in body.cards if card.keyword == "ELEMENT"):
            kind = element_type(card.option("TYPE").upper())
            rows = card.rows(kind.width + 1)
            numbers.append(as_integers(rows[:, 0], "*ELEMENT"))
            # A line of three nodes lists its middle one second.
            listed = rows[:, [1, 3, 2]] if (kind.shape, kind.width) == ("line", 3) else rows[:, 1:]
            elements = contents.add(
                kind.shape, body.find("NSET", listed, "an element"), kind.layout
            )
            if len(elements):
                self._types.append((contents.blocks[-1], kind))
            if name := card.options.get("ELSET"):
                self._add_set(body, "ELSET", name, elements, card)
        body.numberings["ELSET"] = Numbering("element", np.concatenate(numbers), first)

    def _add_set(self, body: _Body, kind: str, name: str, members: Array, card: Card) -> None:
        name = self._spellings.setdefault(name.upper(), name)
        body.sets.setdefault((kind, name.upper()), []).append(members)
        if "INTERNAL" not in card.options or card.keyword == "SURFACE":
            self._named.append((body, kind, name, members))

    def _resolve(self, body: _Body, kind: str, word: str, user: str) -> Array:
        """The members that a number or a set's name stands for, perhaps behind an instance's."""
        instance, _, rest = word.upper().partition(".")
        if (kind, word.upper()) not in body.sets and instance in self._instances:
            body, word = self._instances[instance], rest
        if word.isdecimal():
            return body.find(kind, np.array([float(word)]), user)
        if (kind, word.upper()) not in body.sets:
            raise MeshError(f"{user} refers to the set {word!r}, which is not defined before it")
        return np.concatenate(body.sets[kind, word.upper()])

    def _listed(self, body: _Body, card: Card) -> Array:
        kind, user = card.keyword, f"the set {card.option(card.keyword)!r}"
        if instance := card.options.get("INSTANCE"):
            if instance.upper() not in self._instances:
                raise MeshError(f"{user} refers to the instance {instance!r}, which is not defined")
            body = self._instances[instance.upper()]
        members = [np.empty(0, dtype=np.int64)]
        if kind == "NSET" and "ELSET" in card.options:
            elements = self._resolve(body, "ELSET", card.option("ELSET"), user)
            for place, own in by_block(self._firsts, elements):
                block = self._types[place][0]
                members.append(block.nodes[block.rows_of(elements[own])].ravel())
        elif "GENERATE" in card.options:
            for line in filter(bytes.strip, card.body.splitlines()):
                span = as_integers(card._replace(body=line).numbers(), user).tolist()
                if len(span) not in (2, 3) or min(span) < 1:
                    raise MeshError(f"{user} must be generated from lines: first, last, step")
                members.append(body.numberings[kind].between(*span))
        elif re.search(rb"[^\d\s,]", card.body):
            members += [self._resolve(body, kind, word, user) for word in words_of(card.body)]
        else:
            numbers = as_integers(card.numbers(), user)
            if not (is_known := body.numberings[kind].defines(numbers)).all():
                warn(f"{user} lists numbers that are not defined, such as {numbers[~is_known][0]}")
            members.append(body.find(kind, numbers[is_known], user))
        return np.concatenate(members)

    def _read_surface(self, body: _Body, card: Card) -> None:
        name, kind = card.option("NAME"), card.options.get("TYPE", "ELEMENT").upper()
        user = f"the surface {name!r}"
        if kind not in ("NODE", "ELEMENT") or {"COMBINE", "CROP"} & set(card.options):
            warn(f"{user} is left out: only surfaces of faces or of nodes are read")
            return
        numbered, named = _surface_lines(card.body)
        kind = "NSET" if kind == "NODE" else "ELSET"
        sides = [(side, body.find(kind, numbers, user)) for side, numbers in numbered.items()]
        sides += [(side, self._resolve(body, kind, word, user)) for word, side in named]
        for side, members in sides:
            if kind == "NSET" or not side:
                self._add_set(body, kind if kind == "NSET" else "SKIN", name, members, card)
                continue
            for place, own in by_block(self._firsts, members):
                block, element = self._types[place]
                if (corners := element.side(side, user)) is None:
                    self._add_set(body, "ELSET", name, members[own], card)
                else:
                    facets = self.contents.add_sides(block, members[own], corners)
                    self._add_set(body, "SURFACE", name, facets, card)


def _surface_lines(text: bytes) -> tuple[dict[str, Array], list[tuple[str, str]]]:
    """For each side the elements that are given by number, and then pairs of a set and a side."""
    by_number = re.compile(rb"(?m)^[ \t]*(\d+)[ \t]*(?:,[ \t]*([A-Za-z]\w*)?[^\n]*)?$")
    numbers, sides = np.array(by_number.findall(text.upper()), dtype=bytes).reshape(-1, 2).T
    lines = map(words_of, filter(bytes.strip, by_number.sub(b"", text).splitlines()))
    return (
        {side.decode(): numbers[sides == side].astype(float) for side in np.unique(sides)},
        [(words[0], "".join(words[1:2]).upper()) for words in lines if words],
    )


def read_abaqus(source: Source) -> Contents:
    bodies = _bodies(source)
    if not any(card.keyword == "NODE" for body in bodies for card in body.cards):
        raise MeshError("this is not an Abaqus mesh: it has no *NODE section")
    contents = _Reader(bodies).contents
    last = bodies[-1].cards[-1].keyword if bodies[-1].cards else ""
    if last == "ELEMENT" and (stray := contents.count_unused_points()):
        message = f"the file ends within *ELEMENT, and {stray} nodes belong to no element"
        warn(f"{message}: check that it is whole")
    return contents
