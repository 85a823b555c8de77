"""The rarer forms that each format's specification allows."""

import json
import re
import warnings

import h5py
import numpy as np
import pytest

import rfem_fast as rf
from tests.meshes import written
from tests.support import DATA

EXPECTED = json.loads((DATA / "misread" / "expected.json").read_text())
SQUARE = "GRID,1,,0.,0.\nGRID,2,,1.,0.\nGRID,3,,1.,1.\nGRID,4,,0.,1.\n"


def bulk(folder, text):
    return rf.read_mesh(written(folder, "a.bdf", f"BEGIN BULK\n{text}\nENDDATA\n"))


@pytest.mark.parametrize("name", EXPECTED)
def test_files_that_were_misread(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mesh, right = rf.read_mesh(DATA / "misread" / name), EXPECTED[name]
    said = " ".join(str(it.message) for it in caught)
    assert right.get("warning", "") in said
    assert bool(said) == bool(re.search("axisym|unknown_card|cquadx|libmesh", name))
    halved = 3 * ("unknown_card" in name)  # Its quadrilaterals lie beside triangles.
    assert len(mesh.cells) == right["cells"] + halved
    assert mesh.measure == pytest.approx(right["measure"])
    one = rf.solve(mesh, rf.Problem(dirichlet=1.0, periodic=False), rf.FEM(2)).recovered
    # Exodus has a number beside each name.
    cells, sides = (
        [label for label in labels if isinstance(label, str) or "exodus" not in name]
        for labels in (mesh.subdomains, mesh.boundaries)
    )
    found = {str(label): one.integral(label) for label in cells}
    assert found == pytest.approx(right["subdomains"])
    found = {str(label): one.integral(boundary=label) for label in sides}
    assert found == pytest.approx(right["boundaries"])
    for label, centre in right.get("boundary_centres", {}).items():
        ends = mesh.points[mesh.facets[mesh.boundaries[int(label)]]]
        assert ends.mean(axis=(0, 1)) == pytest.approx(centre)


@pytest.mark.parametrize("path", sorted((DATA / "gmsh").iterdir()), ids=lambda path: path.name)
def test_gmshs_parametric_nodes_and_its_universal_cells_of_high_order(path):
    mesh = rf.read_mesh(path)
    assert (mesh.measure, *np.ptp(mesh.points, axis=0)[:2]) == pytest.approx((2, 2, 1))


def universal(folder, points, *elements):
    nodes = (f"{at} 1 1 11\n{x!r} {y!r} 0.0\n" for at, (x, y) in enumerate(points.tolist(), 1))
    cells = (
        f"{at} {kind} 1 1 7 {count}\n{' '.join(map(str, range(1, count + 1)))}\n"
        for at, (kind, count) in enumerate(elements, 1)
    )
    text = f"    -1\n  2411\n{''.join(nodes)}    -1\n    -1\n  2412\n{''.join(cells)}    -1\n"
    return rf.read_mesh(written(folder, "a.unv", text))


@pytest.mark.parametrize(
    ("kind", "sides", "order", "centres"),
    [(42, 3, 2, 1), (45, 4, 2, 1), (93, 3, 3, 0), (46, 4, 3, 0)],
)
def test_universal_cells_list_their_nodes_in_turn(tmp_path, kind, sides, order, centres):
    """The lower side sags by x (1 − x), which adds a sixth. A rigid link is no cell."""
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])[
        [0, 1, 2, 3, 4] if sides == 4 else [0, 1, 3, 4]
    ]
    along = np.arange(sides * order) / order
    points = np.column_stack([np.interp(along, range(sides + 1), axis) for axis in corners.T])
    points[:order, 1] -= along[:order] * (1 - along[:order])
    points = np.vstack([points, *[[0.4, 0.3]] * centres])
    mesh = universal(tmp_path, points, (kind, len(points)), (122, 5))
    assert mesh.measure == pytest.approx((sides - 2) / 2 + 1 / 6)
    with pytest.raises(rf.MeshError, match="type 300 with 3 nodes are not supported"):
        universal(tmp_path, points, (kind, len(points)), (300, 3))


@pytest.mark.parametrize("size", [4, 8])
def test_legacy_vtks_long_has_the_size_of_its_platform(tmp_path, size):
    def block(header, values, kind):
        return header + b"\n" + np.array(values, f">{kind}").tobytes() + b"\n"

    data = b"# vtk DataFile Version 3.0\n\nBINARY\nDATASET UNSTRUCTURED_GRID\n"
    data += block(b"POINTS 4 long", [0, 0, 0, 10, 0, 0, 10, 10, 0, 0, 10, 0], f"i{size}")
    data += block(b"CELLS 2 8", [3, 0, 1, 2, 3, 0, 2, 3], "i4")
    data += block(b"CELL_TYPES 2", [5, 5], "i4") + b"CELL_DATA 2\nFIELD data 2\n"
    data += block(b"other 1 2 unsigned_long", [10, 10], f"u{size}")
    data += block(b"material 1 2 long", [10, -3], f"i{size}")
    mesh = rf.read_mesh(written(tmp_path, "a.vtk", data))
    assert (mesh.measure, list(mesh.subdomains[-3])) == (100, [1])


@pytest.mark.parametrize(
    "text",
    [
        "MeshVersionFormatted 2 Dimension 2 Vertices 3 {} 0 {} 0 {} 0 Triangles 1 1 2 3 0 End",
        "NDIME=2\nNELEM=1\n5 0 1 2\nNPOIN=3\n{}\n{}\n{}\n",
        "3 1 0 0 0\n1 {} 0\n2 {} 0\n3 {} 0\n1 1 tri 1 2 3\n",
        "$NOD\n3\n1 {} 0\n2 {} 0\n3 {} 0\n$ENDNOD\n$ELM\n1\n1 2 1 1 3 1 2 3\n$ENDELM\n",
    ],
)
def test_fortrans_exponents(tmp_path, text):
    path = written(tmp_path, "a", text.format("0.1-101 0.D0", "0.3D+01 0", "0 20d-1"))
    assert rf.read_mesh(path).points.tolist() == [[1e-102, 0], [3, 0], [0, 2]]


def test_abaqus_ignores_blanks_and_takes_short_words(tmp_path):
    written(tmp_path, "nodes.txt", "1, 0., 0.\n2, 1 000., 0.\n3, 0., 2. E-3\n")
    text = """*Part, na=P\n*Node\n* Incl, inp=nodes.txt\n*Elem, ty = CPS 3, el set=all\n1, 1, 2, 3
    *End  Part\n*Assembly\n*Inst, name=I, pa=P\n , 5.\n*EndInstance
    *N Set, nset=foot, inst=I, gen\n1, 2\n*Elset, elset=hidden, inst=I, int\n1\n*End Assembly"""
    mesh = rf.read_mesh(written(tmp_path, "a.inp", text))
    assert mesh.points == pytest.approx(np.array([[0, 5], [1000, 5], [0, 5.002]]))
    assert (list(mesh.subdomains), list(mesh.boundaries)) == (["all"], ["foot"])


def test_a_name_in_mfem_may_hold_a_hash(tmp_path):
    text = (DATA / "misread" / "mfem_sets_as_printed.mesh").read_text()
    mesh = rf.read_mesh(written(tmp_path, "a", text.replace('"Body"', '"Part #1" # the "first"')))
    assert len(mesh.subdomains["Part #1"]) == 2
    with pytest.raises(rf.MeshError, match="'Ends' does not hold as many"):
        rf.read_mesh(written(tmp_path, "a", text.replace("2\n2 4", "3\n2 4")))


def test_nastrans_replication(tmp_path):
    text = """GRID,1,,0.,0.\n=,*1,=,*(.5),==\n=(2)\nSPC,1,1,123\n=,=,*1,==\n=2
GRID    11              0.      2.\n=       *1      =       *5.-1   ==\n=2
DEQATN  1       F(X)=X\nCQUAD4,1,7,1,2,12,11\nCQUAD4,*1,=,*1,*1,*1,*1\n=1"""
    mesh = bulk(tmp_path, text)
    assert (len(mesh.subdomains[7]), mesh.measure) == (3, pytest.approx(3))
    with pytest.raises(rf.MeshError, match="replicates no card of one line"):
        bulk(tmp_path, SQUARE + "CQUAD8,1,1,1,2,3,4,,,+\n+,,\n=,*1,==")


def test_nastrans_blank_fields(tmp_path):
    text = SQUARE + "CTRIA3,5,,1,2,3\nCPLSTS6,6,,1,3,4\nPSHELL,5,1,.1"
    assert {tag: list(it) for tag, it in bulk(tmp_path, text).subdomains.items()} == {
        5: [0],
        0: [1],
    }
    with pytest.raises(rf.MeshError, match="CQUAD4 9 lacks a corner"):
        bulk(tmp_path, SQUARE + "CQUAD4,9,1,1,2,,4")


def test_a_missing_midside_node_follows_the_neighbour(tmp_path):
    text = SQUARE + "GRID,5,,.6,.4\nGRID,6,,.5,-.3\nCTRIA6,1,1,1,2,3,6,,5\nCTRIA6,2,2,1,3,4"
    assert bulk(tmp_path, text).measure == pytest.approx(1.2)
    with pytest.warns(UserWarning, match="axisymmetric elements CTRIAX6"):
        ring = bulk(tmp_path, SQUARE + "GRID,6,,.5,-.3\nCTRIAX6,1,1,1,6,2,,3")
    assert ring.measure == pytest.approx(0.7)


def test_nastrans_systems_on_nodes(tmp_path):
    marks = "GRID,7,,5.,0.,0.\nGRID,8,,5.,0.,1.\nGRID,9,,5.,1.,0.\nGRID,10,99,1.,1.,1.\n"
    text = marks + "GRID,1,4,1.\nGRID,2,4,1.,90.\nGRID,3,3,-2.\nCTRIA3,1,1,1,2,3\nCORD1C,4,7,8,9\n"
    mesh = bulk(tmp_path, text + "CORD1R,2,7,8,9,3,7,8,9")
    assert mesh.points == pytest.approx(np.array([[5, 1], [4, 0], [5, -2]]))
    with pytest.raises(rf.MeshError, match="system 3 is defined through itself"):
        bulk(tmp_path, text + "CORD1R,3,3,8,9")


def test_no_card_that_may_be_a_cell_is_skipped_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="the cards CQPSTN are not read"):
        bulk(tmp_path, SQUARE + "CTRIA3,1,1,1,2,3\nCQPSTN,2,1,1,3,4,2\nCONM2,3,1\nCELAS1,4,1")


def test_spherical_coordinates(tmp_path):
    system = "CORD2S,1,,0.,0.,0.,0.,0.,1.\n,1.,0.,0.\n"
    nodes = "GRID,1\nGRID,2,1,2.,60.\nGRID,3,1,2.,90.,90.\nGRID,4,1,3.\n"
    mesh = bulk(tmp_path, system + nodes + "CTETRA,1,1,1,2,3,4")
    assert mesh.points[1:] == pytest.approx(np.array([[3**0.5, 0, 1], [0, 2, 0], [0, 0, 3]]))


def corners_of(mesh, label):
    return sorted({1 + int(point) for point in mesh.facets[mesh.boundaries[label]].flat})


def test_the_faces_of_abaquss_pyramid(tmp_path):
    text = "*Node\n1,0,0,0\n2,1,0,0\n3,1,1,0\n4,0,1,0\n5,.5,.5,1\n*Element,type=C3D5\n1,1,2,3,4,5\n"
    text += "".join(f"*Surface,name=S{face}\n1,S{face}\n" for face in range(1, 6))
    mesh = rf.read_mesh(written(tmp_path, "a.inp", text))
    found = [corners_of(mesh, f"S{face}") for face in range(1, 6)]
    assert found == [[1, 2, 3, 4], [1, 2, 5], [2, 3, 5], [3, 4, 5], [1, 4, 5]]


def test_the_sides_of_exoduss_wedge(tmp_path):
    with h5py.File(tmp_path / "a.e", "w") as file:
        file["coord"] = [[0.0, 1, 0] * 2, [0, 0, 1] * 2, [0, 0, 0, 1, 1, 1]]
        file["num_dim"], file["eb_prop1"], file["ss_prop1"] = [0] * 3, [1], range(1, 6)
        file.create_dataset("connect1", data=[range(1, 7)]).attrs["elem_type"] = "WEDGE"
        for side in range(1, 6):
            file[f"elem_ss{side}"], file[f"side_ss{side}"] = [1], [side]
    found = [corners_of(rf.read_mesh(tmp_path / "a.e"), side) for side in range(1, 6)]
    assert found == [[1, 2, 4, 5], [2, 3, 5, 6], [1, 3, 4, 6], [1, 2, 3], [4, 5, 6]]
