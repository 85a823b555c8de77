"""Save a mesh so that `read_mesh` gives it back with all its regions."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._kernels import Array
from ...mesh.domain import Domain
from ...mesh.periodic import point_pairs
from ...mesh.polytopes.mixed import CutDomain
from ...mesh.regions import Label
from ...spaces.space import ConformingSpace
from ..contents import SHAPES
from ..formats.gmsh.elements import element_type, type_number
from ..formats.vtk.cells import NUMBERS, POLYGON, vtk_cell
from ..layouts import second_order
from ..markers import GROUP_PREFIX, IMAGE_PREFIX, POINT_PREFIX, POLYTOPE_ARRAY, array_name
from ..saved.record import PARTS
from .paths import replacing
from .vtu_writer import in_space, write_vtu
from .xdmf_writer import write_xdmf


def _with_all_nodes(domain: Domain, layout: Array | None) -> tuple[Array, Array]:
    """The points, followed by the other nodes of curved cells, and the cells in this layout."""
    topology = domain.topology
    if layout is None or topology.curves is None:
        return domain.points, domain.cells
    space = ConformingSpace(topology, topology.degree)
    nodes, numbers = space.cell_nodes[topology.internal_cells], np.full(space.size, -1)
    numbers[nodes[:, : domain.cells.shape[1]]] = domain.cells
    others = np.flatnonzero(numbers < 0)
    numbers[others] = len(domain.points) + np.arange(len(others))
    points = np.vstack([domain.points, space.coordinates()[others]])
    return points, numbers[nodes[:, space.element.nodes_at(layout)]]


def _solid_types(sizes: Array) -> Array:
    by_size = {
        corners: NUMBERS[shape][0] for shape, (level, corners) in SHAPES.items() if level == 3
    }
    return np.array([by_size.get(size, 0) for size in range(9)])[sizes]


def _periodic_pairs(domain: Domain) -> list[Array]:
    topology = domain.topology
    return [topology.user_points[point_pairs(topology, link)] for link in domain.links]


def _mask(count: int, *members: Array) -> Array:
    mask = np.zeros(count, dtype=np.uint8)
    mask[np.concatenate(members)] = 1
    return mask


def _save_vtu(domain: Domain, path: Path) -> None:
    """The named facets follow the cells, and one mask a label covers both."""
    none, cell_type = np.empty(0, dtype=np.int32), domain.topology.cell_type
    outlines, kinds = domain.outlines, np.array([POLYGON])
    if isinstance(domain, CutDomain):  # Polyhedra are saved as their tetrahedra, with their labels.
        outlines = outlines if domain.has_shapes else None
        kinds = _solid_types(domain.outlines.sizes) if domain.has_shapes else kinds
    if outlines is None:
        kinds[0], layout = vtk_cell(cell_type, domain.topology.degree)
        (points, listed), subdomains = _with_all_nodes(domain, layout), domain.subdomains
        corners, sizes = listed.ravel(), np.full(len(listed), listed.shape[1])
    else:
        points, subdomains = domain.listed_points(), domain.listed_subdomains()
        corners, sizes = outlines.vertices, outlines.sizes
    named = np.unique(np.concatenate([none, *domain.boundaries.values()]))
    facets, count = domain.corners_of(named), len(sizes)
    cell_data = {
        array_name(GROUP_PREFIX, label): _mask(
            count + len(named),
            subdomains.get(label, none),
            count + np.searchsorted(named, domain.boundaries.get(label, none)),
        )
        for label in [*domain.boundaries, *subdomains]
    }
    if domain.polytopes is not None and outlines is None:
        cell_data[POLYTOPE_ARRAY] = np.append(domain.labels, np.full(len(named), -1))
    point_data = {
        array_name(POINT_PREFIX, label): _mask(len(points), members)
        for label, members in domain.point_sets.items()
    }
    for number, pairs in enumerate(_periodic_pairs(domain)):
        images = point_data[f"{IMAGE_PREFIX}{number}"] = np.full(len(points), -1)
        images[pairs[:, 0]] = pairs[:, 1]
    cells = (
        np.append(corners, facets),
        np.append(sizes, np.full(len(facets), facets.shape[1])),
        np.append(np.resize(kinds, count), np.full(len(facets), NUMBERS[cell_type.side.name][0])),
    )
    record = {PARTS: np.ones(1, dtype=np.uint8)} if domain.has_parts else {}
    write_vtu(path, in_space(points, domain.plane), cells, point_data, cell_data, record)


def _physical_groups(regions: dict[Label, Array]) -> Iterator[tuple[int, str | None, Array]]:
    """A name takes the tag that has the same members, or else a new one."""
    tags = {label: members for label, members in regions.items() if isinstance(label, int)}
    if bad := [tag for tag in tags if not 0 < tag < 2**31]:
        raise ValueError(f"Gmsh's tags must be positive, unlike {bad[0]}: save the mesh as .vtu")
    highest = max(tags, default=0)
    for name, members in regions.items():
        if isinstance(name, int):
            continue
        if not (name.isprintable() and name):
            raise ValueError(f"Gmsh's format cannot hold the name {name!r}: save the mesh as .vtu")
        same = [tag for tag, others in tags.items() if np.array_equal(members, others)]
        highest += not same
        tags.pop(tag := same[0] if same else highest, None)
        yield tag, name, members
    yield from ((tag, None, members) for tag, members in tags.items())


def _gmsh_elements(
    domain: Domain, kind: int, cells: Array
) -> tuple[list[str], list[tuple[int, Array, Array]]]:
    """The lines of $PhysicalNames, and runs of a type, its elements' tags and their points."""
    cell_type, dimension = domain.topology.cell_type, domain.dimension
    names, runs = [], []
    first_tags = np.zeros(len(domain.cells), dtype=np.int32)
    for level, number, regions, corners_of in (
        (dimension, kind, domain.subdomains, cells.__getitem__),
        (dimension - 1, type_number(cell_type.side.name, 1), domain.boundaries, domain.corners_of),
        (0, type_number("vertex", 1), domain.point_sets, lambda points: points[:, None]),
    ):
        for tag, name, members in _physical_groups(regions):
            names += [f'{level} {tag} "{name}"\n'] * (name is not None)
            if level == dimension:  # The cells keep their order, and recur for further groups.
                is_new = first_tags[members] == 0
                first_tags[members[is_new]], members = tag, members[~is_new]
            runs.append((number, np.full(len(members), tag), corners_of(members)))
    return names, [(kind, first_tags, cells), *runs]


def _save_gmsh(domain: Domain, path: Path) -> None:
    """Binary, in version 2.2, which has no entities to make up."""
    if domain.polytopes is not None:
        raise ValueError("our .msh files cannot hold polytopes or prisms: save the mesh as .vtu")
    kind = type_number(domain.topology.cell_type.name, domain.topology.degree)
    points, cells = _with_all_nodes(domain, element_type(kind)[2])
    names, runs = _gmsh_elements(domain, kind, cells)
    nodes = np.empty(len(points), dtype=[("tag", "<i4"), ("x", "<f8", 3)])
    nodes["tag"], nodes["x"] = np.arange(1, len(nodes) + 1), in_space(points, domain.plane)
    elements, count = [], 0
    for kind, tags, corners in (run for run in runs if len(run[1])):
        numbers, count = np.arange(len(tags)) + count + 1, count + len(tags)
        rows = np.column_stack([numbers, tags, np.maximum(tags, 1), corners + 1])
        elements.append(np.append([kind, len(rows), 2], rows).astype("<i4").tobytes())
    sections = {
        "MeshFormat": b"2.2 1 8\n\1\0\0\0\n",
        "PhysicalNames": f"{len(names)}\n{''.join(names)}".encode(),
        "Nodes": b"%d\n%b\n" % (len(nodes), nodes.tobytes()),
        "Elements": b"%d\n%b\n" % (count, b"".join(elements)),
    }
    if links := _periodic_pairs(domain):
        lines = [
            f"{domain.dimension - 1} 1 1\n{len(pairs)}\n"
            + "%d %d\n" * len(pairs) % tuple(pairs.ravel() + 1)
            for pairs in links
        ]
        sections["Periodic"] = f"{len(links)}\n{''.join(lines)}".encode()
    with path.open("wb") as file:
        for name, body in sections.items():
            file.writelines([f"${name}\n".encode(), body, f"$End{name}\n".encode()])


def _members(regions: dict[Label, Array]) -> tuple[Array, dict[Label, Array]]:
    """All that some region has, and each region's places among those."""
    named = np.unique(np.concatenate([np.empty(0, dtype=np.int32), *regions.values()]))
    return named, {label: np.searchsorted(named, own) for label, own in regions.items()}


def _save_xdmf(domain: Domain, path: Path) -> None:
    topology, cell_type = domain.topology, domain.topology.cell_type
    if domain.polytopes is not None:
        raise ValueError("our .xdmf files cannot hold polytopes or prisms: save the mesh as .vtu")
    if topology.degree > 2:
        raise ValueError(
            f"XDMF holds curved cells of order 2, and these are of order {topology.degree}: save "
            "the mesh as .vtu, or read it with curved=False (--straight)"
        )
    points, cells = _with_all_nodes(domain, second_order(cell_type.name, len(cell_type.lattice(2))))
    (facets, boundaries), (vertices, point_sets) = map(
        _members, (domain.boundaries, domain.point_sets)
    )
    grids = {
        "mesh": (cell_type.name, cells, domain.subdomains),
        "facets": (cell_type.side.name, domain.corners_of(facets), boundaries),
        "vertices": ("vertex", vertices[:, None], point_sets),
    }
    points = points if domain.plane is None else in_space(points, domain.plane)
    write_xdmf(path, points, grids, _periodic_pairs(domain), has_parts=domain.has_parts)


def save_mesh(domain: Domain, path: str | os.PathLike[str]) -> None:
    writers = {".vtu": _save_vtu, ".msh": _save_gmsh, ".xdmf": _save_xdmf}
    if (write := writers.get(Path(path).suffix.lower())) is None:
        raise ValueError(
            f"cannot write {os.fspath(path)!r}: the formats that hold a whole mesh are "
            f"{', '.join(writers)}"
        )
    with replacing(path) as draft:
        write(domain, draft)
