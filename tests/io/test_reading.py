import codecs
import re
import warnings

import meshio
import numpy as np
import pytest

import rfem_fast as rf
from tests.meshes import written
from tests.support import DATA, centres, unstructured

PLATES = sorted(DATA.glob("plate_*.msh"))
ABAQUS = """*Heading
 Two unit squares, the second turned about its corner
*Part, name=Tile
*Node
 10, 0., 0.
 20, 1.0D0, 0.
 30, 1., 1.
 40, 0., 1.
*Element, type=DC2D3,
 elset="béton armé"
 1, 10, 20, 30
** a comment, *with a star
 5, 10, 30,
 40
*Nset, nset=Floor, generate
 10, 20, 10
*End Part
*Part, name=Unused
*Node
 1, 9., 9.
*End Part
*Assembly, name=A
*Instance, name=one, part=Tile
*End Instance
*Instance, name=two, part=TILE
 2., 0., 0.
 2., 0., 0., 2., 0., 1., 90.
*End Instance
*Elset, elset=_picked, internal, instance=two
 1,
*Elset, elset=both
 one.5, _picked
*Surface, type=ELEMENT, name=far
 _picked, S1
*End Assembly
"""


def lengths(mesh, label):
    return np.linalg.norm(
        np.diff(mesh.points[mesh.facets[mesh.boundaries[label]]], axis=1), axis=2
    ).sum()


def assert_is_plate(mesh):
    assert mesh.measure == pytest.approx(2)
    assert {label: lengths(mesh, label) for label in mesh.boundaries} == pytest.approx(
        {"hot side": 1, 1: 1, "ends": 2, 2: 2, "seam": 1, 3: 1, 4: 1}
    )
    assert np.array_equal(mesh.subdomains["béton"], np.flatnonzero(centres(mesh)[:, 0] < 1))
    assert np.array_equal(mesh.subdomains[2], mesh.subdomains["steel"])
    assert len(mesh.subdomains["all"]) == len(mesh.cells)


@pytest.mark.parametrize("path", PLATES, ids=lambda path: path.stem)
def test_gmsh_keeps_names_tags_and_overlapping_groups(path):
    mesh = rf.read_mesh(path)
    assert_is_plate(mesh)
    problem = rf.Problem({"béton": 1.0, 2: 3.0}, dirichlet={"hot side": 4.0, 4: 0.0})
    assert rf.solve(mesh, problem, rf.RFEM(1, 2)).flux(1) == pytest.approx(3)
    with pytest.raises(ValueError, match=r"'seam' has .* interior facets"):
        rf.solve(mesh, rf.Problem(dirichlet=0.0, robin={"seam": (1.0, 1.0)}))
    held = rf.solve(mesh, rf.Problem(source=1.0, dirichlet={"seam": 0.0}))
    assert held.flux("seam") == pytest.approx(-mesh.measure)


def meshio_file(tmp_path, name, **options):
    mesh = unstructured(3, 3)
    tags = [np.where(centres(mesh)[:, 0] < 0.5, 7, 8)]
    key = "medit:ref" if ".mesh" in name else "material"
    meshio.write(
        tmp_path / name,
        meshio.Mesh(mesh.points, [("tetra", mesh.cells)], cell_data={key: tags}),
        **options,
    )
    return tmp_path / name


FORMATS = [
    ("a.vtu", {}),
    ("a.vtu", {"binary": False}),
    ("a.vtu", {"compression": "lzma", "header_type": "UInt64"}),
    ("a.vtu", {"compression": None}),
    ("a.vtk", {}),
    ("a.vtk", {"binary": False}),
    ("a.vtk", {"file_format": "vtk42", "binary": False}),
    ("a.xdmf", {}),
    ("a.xdmf", {"data_format": "XML"}),
    ("a.mesh", {}),
    ("a.meshb", {}),
]


@pytest.mark.parametrize(("name", "options"), FORMATS)
def test_other_formats(tmp_path, name, options):
    mesh, original = rf.read_mesh(meshio_file(tmp_path, name, **options)), unstructured(3, 3)
    assert np.array_equal(mesh.cells, original.cells)
    assert mesh.points == pytest.approx(original.points)
    assert np.array_equal(mesh.subdomains[7], np.flatnonzero(centres(mesh)[:, 0] < 0.5))


VARIANTS = {
    "crlf": lambda data: data.replace(b"\n", b"\r\n"),
    "cr": lambda data: data.replace(b"\n", b"\r"),
    "mark": lambda data: codecs.BOM_UTF8 + data,
    "utf-16": lambda data: data.decode().encode("utf-16"),
    "latin-1": lambda data: data.decode().encode("latin-1"),
    "blank lines": lambda data: data + b"\n \n\n",
}


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
def test_text_files_as_editors_save_them(tmp_path, variant):
    sources = [
        DATA / "plate_2.2_ascii.msh",
        DATA / "plate_4.1_ascii.msh",
        written(tmp_path, "a.inp", ABAQUS),
    ]
    sources += [
        meshio_file(tmp_path, *case[:1], **case[1])
        for case in (FORMATS[1], FORMATS[5], *FORMATS[8:10])
    ]
    for source in sources:
        changed = written(tmp_path, "COPY" + source.suffix.upper(), variant(source.read_bytes()))
        found, expected = (rf.read_mesh(path, merge_points=True) for path in (changed, source))
        assert str(found) == str(expected)
        assert np.array_equal(found.points[found.cells], expected.points[expected.cells])


def test_abaqus_instances_sets_and_surfaces(tmp_path):
    path = written(tmp_path, "tiles.inp", ABAQUS)
    with pytest.warns(UserWarning, match="merge_points"):
        rf.read_mesh(path)
    mesh = rf.read_mesh(path, merge_points=True)
    assert (len(mesh.points), len(mesh.boundary_facets), mesh.measure) == (6, 6, pytest.approx(2))
    subdomains = {label: cells.tolist() for label, cells in mesh.subdomains.items()}
    assert subdomains == {
        "béton armé": [0, 1, 2, 3],
        "one.béton armé": [0, 1],
        "two.béton armé": [2, 3],
        "both": [1, 2],
    }
    assert mesh.points[mesh.facets[mesh.boundaries["far"]], 0] == pytest.approx(np.full((1, 2), 2))
    assert np.array_equal(mesh.boundaries["two.Floor"], mesh.boundaries["far"])
    assert lengths(mesh, "one.Floor") == 1


def vtu(*pieces):
    def array(name, kind, values):
        text = " ".join(map(str, values))
        return f'<DataArray type="{kind}" Name="{name}">{text}</DataArray>'

    body = "".join(
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}"><Points>'
        + array("Points", "Float64", np.pad(points, ((0, 0), (0, 3 - len(points[0])))).ravel())
        + "</Points><Cells>"
        + array("connectivity", "Int32", np.concatenate(cells))
        + array("offsets", "Int32", np.cumsum([len(cell) for cell in cells]))
        + array("types", "UInt8", types)
        + "</Cells></Piece>"
        for points, cells, types in pieces
    )
    grid = f"<UnstructuredGrid>{body}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid" version="2.2">{grid}</VTKFile>'


def test_vtu_pieces_polygons_and_mixed_cells(tmp_path):
    points = np.array([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [2, 2]])
    cells = [[3, 2, 6], [0, 1, 2, 3, 4, 5], [3, 6, 4]]
    mesh = rf.read_mesh(written(tmp_path, "a.vtu", vtu((points, cells, [5, 7, 5]))))
    assert [list(cell) for cell in mesh.cells] == cells
    assert mesh.measure == pytest.approx(4)
    # The second piece has an arrowhead, whose shorter diagonal runs outside it.
    arrow = np.array([[5, 0], [9, 0.5], [5, 1], [6, 0.5]])
    mesh = rf.read_mesh(
        written(tmp_path, "b.vtu", vtu((points, cells[:1], [5]), (arrow, [[0, 1, 2, 3]], [9])))
    )
    assert (len(mesh.cells), mesh.measure) == (3, pytest.approx(0.5 + 1.5))


def gmsh(elements):
    nodes = "1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 1\n5 1 0 1\n6 0 1 1"
    return (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        + f"$Nodes\n6\n{nodes}\n$EndNodes\n$Elements\n{elements}\n$EndElements\n"
    )


TRIANGLE = gmsh("1\n1 2 0 1 2 3")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", "", "empty"),
        ("a.stl", "solid", "no supported format"),
        *(
            (f"a.{suffix}", "Dear diary,\n1 2 3\n", "not a")
            for suffix in ("msh", "vtu", "vtk", "xdmf", "mesh", "inp", "e", "med", "unv", "bdf")
        ),
        ("a.msh", TRIANGLE.replace("2.2", "3"), "format 3 is not supported"),
        ("a.msh", TRIANGLE.replace("\n6\n", "\n999999999999\n"), r"\$Nodes .*header claims"),
        ("a.msh", gmsh("999999999999\n1 2 0 1 2 3"), r"\$Elements .*header claims"),
        ("a.msh", gmsh("1\n1 2 0 1 2 3\n2 2 0 1 2 4"), "does not hold 1 elements"),
        ("a.msh", gmsh("1\n1 2 0 1 2 77"), "node 77, which is out of range"),
        ("a.msh", gmsh("1\n1 6 0 1 2 3 5 4 6"), "cell 0 at .* corners are out of order"),
        ("a.msh", '(0 "Grid")', "Fluent"),
        ("a.msh", gmsh("1\n1 200 0 1 2 3"), "element type 200"),
        ("a.msh", gmsh("1\n1 1 0 1 2"), "1D meshes are not supported"),
        ("a.msh", TRIANGLE.replace("2 1 0 0", "2 nan 0 0"), "NaN"),
        ("a.msh", TRIANGLE.replace("2 1 0 0", "2 1,5 0 0"), "'1,5' in place of a number"),
        ("a.msh", TRIANGLE.replace("2 1 0 0", "1 1 0 0"), "node 1 is defined twice"),
        (
            "a.mesh",
            "MeshVersionFormatted 2\nDimension 2\nVertices\n99999999999\n0 0 0\nEnd",
            "claims",
        ),
        (
            "a.vtk",
            "# vtk DataFile Version 2.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\n"
            "POINTS 99999999999 double\n0 0 0",
            "claims",
        ),
        (
            "a.vtu",
            vtu((np.eye(3), [[0, 1, 2]], [5])).replace('Points="3"', 'Points="99999999999"'),
            "claims",
        ),
        ("a.vtu", vtu((np.eye(3), [[0, 1, 3]], [5])), "out of the range"),
        ("a.vtu", vtu((np.eye(3), [[0, 1, 2]], [6])), "VTK type 6"),
        ("a.inp", ABAQUS.replace("*Heading", "*Include, input=more.inp"), "'more.inp' is missing"),
        ("a.inp", ABAQUS.replace("DC2D3", "XYZ9"), "element type 'XYZ9'"),
    ],
)
def test_bad_files_name_their_fault(tmp_path, capfd, name, text, message):
    with pytest.raises(rf.MeshError, match=f"{re.escape(name)}.*{message}"):
        rf.read_mesh(written(tmp_path, name, text))
    assert capfd.readouterr() == ("", "")


def test_missing_files(tmp_path):
    with pytest.raises(rf.MeshError, match="no such file"):
        rf.read_mesh(tmp_path / "absent.msh")
    path = meshio_file(tmp_path, "a.xdmf")
    path.with_suffix(".h5").unlink()
    with pytest.raises(rf.MeshError, match=r"'a\.h5' is missing"):
        rf.read_mesh(path)


@pytest.mark.parametrize("case", [*PLATES, *FORMATS], ids=str)
def test_a_truncated_file_never_gives_a_smaller_mesh(tmp_path, case):
    source = case if case in PLATES else meshio_file(tmp_path, case[0], **case[1])
    data, whole, refused = source.read_bytes(), rf.read_mesh(source), 0
    for length in np.random.default_rng(0).integers(0, len(data) - 20, 60):
        try:
            mesh = rf.read_mesh(written(tmp_path, "cut" + source.suffix, data[:length]))
        except rf.MeshError:
            refused += 1
        else:  # The cut fell between the cells and their data.
            assert np.array_equal(mesh.cells, whole.cells)
    assert refused >= 58


@pytest.mark.parametrize("path", PLATES, ids=lambda path: path.stem)
def test_damaged_bytes_give_a_mesh_or_a_mesh_error(tmp_path, path):
    generator, refused = np.random.default_rng(0), 0
    for _ in range(150):
        data = bytearray(path.read_bytes())
        data[generator.integers(len(data))] = generator.choice(list(b"\0\xff-9 \n"))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                assert rf.read_mesh(written(tmp_path, "damaged.msh", bytes(data))).measure > 0
        except rf.MeshError:
            refused += 1
    assert refused > 20


def test_a_group_that_is_no_part_of_the_mesh_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="boundary 9 is left out"):
        mesh = rf.read_mesh(written(tmp_path, "a.msh", gmsh("2\n1 2 0 1 2 3\n2 1 1 9 1 4")))
    assert not mesh.boundaries
