"""The element names of Abaqus and CalculiX, and what each calls its sides."""

import re
from typing import NamedTuple

from ...._errors import MeshError
from ...._kernels import Array
from ...contents import warn_of_axisymmetry
from ...layouts import second_order

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "prism", 15: "prism"}
_SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
_FLAT = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SHELL = r"(?:STRI|SFM3D|M3D|R3D|DS|S)(\d)"
_FAMILIES = (
    (r"(?:(?:DCC|DC|AC|EMC|EC|COH|GK|C|F|Q)3D|SC|CSS)(\d+)", _SOLIDS),
    (r"(?:CPEG|CPE|CPS|(?:DCC|DC|AC|EMC|EC|COH)(?:2D|AX)|CGAX|CAX)(\d)", _FLAT),
    (_SHELL, _FLAT),
    (r"(?:T[23]D|R[2B]+D|RB[23]D|RAX|DCC?1D|AC1D|CONN[23]D|DSAX|MAX)(\d)", {2: "line", 3: "line"}),
)
# Those whose names do not count their nodes.
_OTHERS = (
    (r"MASS|ROTARYI|HEATCAP|SPRING1|DASHPOT1|DCOUP[23]D", "vertex", 1),
    (r"(?:B|PIPE)[23][13]\w*|SPRING[2A]|DASHPOT[2A]|D?GAP\w*|JOINTC|SAX1|ELBOW31\w*", "line", 2),
    (r"(?:B|PIPE)[23]2\w*|SAX2\w*|ELBOW32", "line", 3),
)
# The corners of the faces S1, S2 and so on.
_FACES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "prism": "012 354 0143 1254 2035",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_HEXAHEDRON = "01 12 23 30 45 56 67 74 04 15 26 37 01234567 0123 4567 0154 1265 2376 3047"


class ElementType(NamedTuple):
    shape: str
    width: int
    is_shell: bool = False

    @property
    def layout(self) -> Array | None:
        order = _HEXAHEDRON if self.shape == "hexahedron" else None
        return second_order(self.shape, self.width, order)

    def side(self, name: str, user: str) -> str | None:
        """Its corners, or None for the element's own surface."""
        faces = _FACES.get(self.shape, "").split()
        # In CalculiX, a shell's two surfaces are S1 and S2, and its edges follow.
        first = 3 if self.is_shell and name.startswith("S") else 1
        if name in ("SPOS", "SNEG", "SP", "SN", *["S1", "S2"][: first - 1]) or not faces:
            return None
        if re.fullmatch(r"[SE]\d", name) and 0 <= int(name[1]) - first < len(faces):
            return faces[int(name[1]) - first]
        raise MeshError(f"{user} names the face {name}, which a {self.shape} lacks")


def element_type(name: str) -> ElementType:
    for pattern, shape, width in _OTHERS:
        if re.fullmatch(pattern, name):
            return ElementType(shape, width)
    for pattern, shapes in _FAMILIES:
        if (match := re.match(pattern, name)) and int(match[1]) in shapes:
            if "AX" in name and shapes is _FLAT:
                warn_of_axisymmetry(name)
            return ElementType(shapes[int(match[1])], int(match[1]), pattern == _SHELL)
    if name == "D":
        raise MeshError("the element type 'D', of a 1D network, is not supported")
    raise MeshError(f"the element type {name!r} is not supported")
