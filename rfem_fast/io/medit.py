"""Medit's ASCII format. Each element's reference becomes an integer tag."""

import re

from .._errors import MeshError
from .._kernels import Array
from .contents import Contents, as_integers, parse_numbers

_ELEMENTS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quad", 4),
    "quadrilateralsq2": ("quad", 9),
    "tetrahedra": ("tetra", 4),
    "tetrahedrap2": ("tetra", 10),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "hexahedraq2": ("hexahedron", 27),
    "prisms": ("prism", 6),
    "pentahedra": ("prism", 6),
    "pyramids": ("pyramid", 5),
}
_KEYWORD = re.compile(rb"(?<!\S)(?!(?i:nan|inf|infinity)\b)([A-Za-z]\w*)")


def _rows(name: str, body: bytes, width: int) -> Array:
    numbers = parse_numbers(body, f"the section {name}")
    if len(numbers) == 0 or numbers[0] * width != len(numbers) - 1:
        claimed = f"{numbers[0]:,.0f} rows" if len(numbers) else "rows"
        raise MeshError(
            f"the section {name} is truncated or corrupt: its header claims {claimed} of {width} "
            f"numbers, but it holds {max(len(numbers) - 1, 0):,} numbers"
        )
    return numbers[1:].reshape(-1, width)


def read_medit(data: bytes) -> Contents:
    _, *parts = _KEYWORD.split(re.sub(rb"#[^\r\n]*", b"", data))
    sections = [(name.decode(), body) for name, body in zip(parts[::2], parts[1::2], strict=True)]
    if not sections or sections[0][0].lower() != "meshversionformatted":
        raise MeshError("this is not a Medit mesh: it does not start with MeshVersionFormatted")
    contents, dimension = Contents(), 3
    for name, body in sections:
        key = name.lower()
        if key == "end":
            return contents
        if key == "dimension":
            if body.strip() not in (b"2", b"3"):
                raise MeshError("the Dimension must be 2 or 3")
            dimension = int(body)
        elif key == "vertices":
            contents.points = _rows(name, body, dimension + 1)[:, :-1]
        elif key in _ELEMENTS:
            shape, width = _ELEMENTS[key]
            rows = as_integers(_rows(name, body, width + 1), f"the section {name}")
            contents.group_by_tag(rows[:, -1], contents.add(shape, rows[:, :-1] - 1))
    # Some programs leave out End. A file that was cut short rarely ends with a whole section.
    if not sections[-1][1].strip() or not data[-1:].isspace():
        raise MeshError("the file is truncated: it breaks off without the keyword End")
    return contents
