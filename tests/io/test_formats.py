"""One model in each format, as editors save it, and damaged."""

import codecs
import gzip
import re
import warnings

import h5py
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file

import rfem_fast as rf
from tests.meshes import ball_file, bend, through_meshio, written
from tests.support import DATA, TORSION, centres

BLOCKS = sorted(path for path in (DATA / "formats").iterdir() if path.suffix != ".geo")
UCD = """# Two pyramids on one square
6 3 0 0 0
1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n5 .5 .5 3\n6 .5 .5 -3
1 7 pyr 5 1 2 3 4\n2 8 pyr 6 1 2 3 4\n3 9 tri 1 2 5
"""
NASTRAN = """BEGIN BULK
$ A ring's sector, in cylindrical coordinates about x = 10
CORD2C,5,,10.,0.,0.,10.,0.,1.,+C
+C,11.,0.,0.
GRID           1       5      1.      0.      0.
GRID,2,5,2.0D0,0.,0.
GRID*                  3               5            .2+1             90.*A
*A                    0.
GRID\t4\t5\t100.-2\t90.
CQUAD4         1       7       1       2       3       4     45.
ENDDATA
"""


def labelled(mesh, name, tag):
    return name if name in {**mesh.boundaries, **mesh.subdomains} else tag


@pytest.mark.parametrize("path", [*BLOCKS, DATA / "netgen_block.vol"], ids=lambda path: path.name)
def test_every_format_gives_the_same_solution(tmp_path, path):
    """Read by its content, gzipped. SU2 has no materials, and some formats have only tags."""
    mesh = rf.read_mesh(written(tmp_path, "block.gz", gzip.compress(path.read_bytes())))
    steel, foam, hot, cold = map(
        labelled, [mesh] * 4, ("steel", "foam", "hot", "cold"), (1, 2, 3, 4)
    )
    if path.suffix == ".su2":
        steel, foam = (lambda x: x[0] < 1), (lambda x: x[0] > 1)
    problem = rf.Problem({steel: 4.0, foam: 1.0}, dirichlet={hot: 5.0, cold: 0.0})
    solution = rf.solve(mesh, problem, rf.FEM(2))
    assert (solution.flux(hot), solution.recovered([1, 0.3, 0.6])) == pytest.approx((4, 4))


@pytest.fixture
def samples(tmp_path):
    made = [written(tmp_path, "a.ucd", UCD), written(tmp_path, "a.bdf", NASTRAN)]
    names = [
        "netgen_block.vol",
        "bent_periodic.mesh",
        "bent_triangles.mesh",
        "made/normals.vtk",
        "made/set_scope.inp",
    ]
    return [*BLOCKS, *made, *(DATA / name for name in names)]


VARIANTS = {
    "crlf": lambda data: data.replace(b"\n", b"\r\n"),
    "cr": lambda data: data.replace(b"\n", b"\r"),
    "mark": lambda data: codecs.BOM_UTF8 + data,
    "utf-16": lambda data: data.decode().encode("utf-16"),
    "upper": bytes.upper,
    "lower": bytes.lower,
    "no last line end": bytes.rstrip,
    "blank lines": lambda data: data + b"\n \n\n",
    "trailing blanks": lambda data: data.replace(b"\n", b" \n"),
}


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
def test_variants_of_text_files(tmp_path, samples, variant):
    for path in (path for path in samples if path.suffix != ".med"):
        found = rf.read_mesh(written(tmp_path, "copy", variant(path.read_bytes())))
        expected = rf.read_mesh(path)
        assert str(found).lower() == str(expected).lower(), path.name
        assert np.array_equal(found.points, expected.points), path.name


def test_damaged_files_give_a_mesh_or_a_mesh_error(tmp_path, samples):
    generator = np.random.default_rng(0)
    others = [
        DATA / "misread/med_cylindrical.med",
        exodus_file(tmp_path),
        DATA / "made/dolfinx_ascii.xdmf",
        ball_file(tmp_path, 2, 1),
    ]
    for path in [*samples, *others]:
        refused = 0
        for attempt in range(40):
            data = bytearray(path.read_bytes())
            place = generator.integers(len(data))
            data[place : None if attempt % 2 else place + 1] = generator.choice(
                [b"9" * 9, *map(bytes, zip(b"\xff-9 \n"))]
            )
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", UserWarning)
                    assert (
                        rf.read_mesh(written(tmp_path, "bad" + path.suffix, bytes(data))).measure
                        > 0
                    )
            except rf.MeshError:
                refused += 1
        assert refused > 10, path.name


def test_ucd_and_nastran(tmp_path):
    mesh = rf.read_mesh(written(tmp_path, "a.inp", UCD))
    assert (mesh.measure, list(mesh.subdomains), list(mesh.boundaries)) == (
        pytest.approx(2),
        [7, 8],
        [9],
    )
    mesh = rf.read_mesh(written(tmp_path, "a.dat", NASTRAN))
    assert mesh.points == pytest.approx(np.array([[11, 0], [12, 0], [10, 2], [10, 1]]))
    assert list(mesh.subdomains) == [7]


@pytest.mark.parametrize("name", ["triangles", "tetrahedra", "hexahedra"])
def test_mfems_curved_meshes(name):
    """MFEM wrote them, and measures this volume."""
    assert rf.read_mesh(DATA / f"bent_{name}.mesh").measure == pytest.approx(82 / 75, rel=1e-12)


def test_mfems_periodic_mesh():
    """A wavy strip of 4 × 3 cubic cells, periodic along x."""
    mesh = rf.read_mesh(DATA / "bent_periodic.mesh")
    assert (mesh.measure, len(mesh.points)) == (pytest.approx(1), 20)
    assert [len(mesh.boundaries[side]) for side in (1, 3)] == [4, 4]
    u = rf.solve(mesh, rf.Problem(dirichlet={1: 0.0, 3: 1.0}, periodic=True), rf.FEM(2)).recovered
    assert u([0.0, 0.4]) == pytest.approx(u([1.0, 0.4]), abs=1e-12)


def test_netgens_hexahedra_of_twenty_nodes():
    assert rf.read_mesh(DATA / "bent_hexahedra.vol.gz").measure == pytest.approx(15 / 16)


@pytest.mark.parametrize(("name", "dimension"), [("polygons", 2), ("polyhedra", 3)])
def test_meds_polytopes(name, dimension):
    """A grid with lines at 0, 1 and 3."""
    mesh = rf.read_mesh(DATA / f"{name}.med.gz")
    u = rf.solve(mesh, rf.Problem(source=1.0, dirichlet={"left": 0.0}), rf.FEM(2)).recovered
    assert u.integral() == pytest.approx(3 ** (dimension + 1))
    assert u.integral("last") == pytest.approx(23 / 3 * 2 ** (dimension - 1))


@pytest.mark.parametrize("kind", ["Quadratic", "TriQuadratic"])
def test_exodus_hexahedra_of_second_order(tmp_path, kind):
    vtk = pytest.importorskip("vtk")
    numpy_support = pytest.importorskip("vtk.util.numpy_support")
    cell, grid = getattr(vtk, f"vtk{kind}Hexahedron")(), vtk.vtkUnstructuredGrid()
    nodes = bend(np.reshape(cell.GetParametricCoords(), (-1, 3)))
    grid.SetPoints(vtk.vtkPoints(data=numpy_support.numpy_to_vtk(nodes)))
    grid.InsertNextCell(cell.GetCellType(), len(nodes), range(len(nodes)))
    vtk.vtkIOSSWriter(file_name=str(tmp_path / "a.exo"), input_data=grid).Write()
    assert rf.read_mesh(tmp_path / "a.exo").measure == pytest.approx(15 / 16)


def test_xdmf_with_binary_items(tmp_path):
    cube = rf.unit_cube(2)
    written(tmp_path, "x.bin", bytes(8) + cube.points.astype(">f8").tobytes())
    text = f"""<Xdmf><Domain><Grid><Topology TopologyType="Tetrahedron">
    <DataItem NumberType="Int" Dimensions="48 4">{" ".join(map(str, cube.cells.flat))}</DataItem>
    </Topology><Geometry><DataItem Format="Binary" Precision="8" Endian="Big" Seek="8"
    Dimensions="27 3">x.bin</DataItem></Geometry></Grid></Domain></Xdmf>"""
    assert np.array_equal(rf.read_mesh(written(tmp_path, "a.xdmf", text)).points, cube.points)


def test_abaqus_nodes_in_polar_coordinates(tmp_path):
    nodes = "*Node,system=C\n1,0,0,0\n2,2,90,0\n3,1,180,-1\n*Node,system=S\n4,3,0,90\n"
    mesh = rf.read_mesh(written(tmp_path, "a.inp", nodes + "*Element,type=C3D4\n1,1,2,3,4\n"))
    assert mesh.points == pytest.approx(np.array([[0, 0, 0], [0, 2, 0], [-1, 0, -1], [0, 0, 3]]))


def exodus_file(folder, *, classic=True):
    cube = rf.unit_cube(2, "hexahedron")
    arrays = dict(zip(("coordx", "coordy", "coordz"), cube.points.T, strict=True))
    arrays |= {"connect1": cube.cells[:3] + 1, "connect2": cube.cells[3:] + 1, "eb_prop1": [10, 20]}
    arrays |= {"eb_names": np.array([b"steel", b""]).view("S1").reshape(2, -1), "num_dim": [0] * 3}
    tops = 1 + np.flatnonzero(centres(cube)[:, 2] > 0.5)
    arrays |= {
        "ss_prop1": [5],
        "elem_ss1": tops,
        "side_ss1": [6] * 4,
        "ns_prop1": [9],
        "node_ns1": [1],
    }
    with (netcdf_file if classic else h5py.File)(path := folder / "cube.e", "w") as file:
        for name, values in arrays.items():
            values = np.asarray(values)
            values = values.astype(np.int32) if values.dtype.kind == "i" else values
            if classic:
                axes = [f"{name}_{axis}" for axis in range(values.ndim)]
                list(map(file.createDimension, axes, values.shape))
                variable = file.createVariable(name, values.dtype, axes)
                variable[:], variable.elem_type = values, "HEX8"
            else:
                file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_("HEX8")
    return path


@pytest.mark.parametrize("classic", [True, False])
def test_exodus_blocks_and_sets(tmp_path, classic):
    mesh = rf.read_mesh(exodus_file(tmp_path, classic=classic))
    assert {label: len(cells) for label, cells in mesh.subdomains.items()} == {
        "steel": 3,
        10: 3,
        20: 5,
    }
    assert np.array_equal(mesh.points[mesh.facets[mesh.boundaries[5]], 2], np.ones((4, 4)))
    assert list(mesh.point_sets[9]) == [0]


@pytest.mark.parametrize(
    ("kind", "order"), [(13, 1), (14, 1), (42, 1), (25, 2), (29, 2), (71, 4), (72, 3)]
)
def test_what_vtk_writes(tmp_path, kind, order):
    vtk = pytest.importorskip("vtk")
    source = vtk.vtkCellTypeSource()
    source.SetCellType(12 if kind == 42 else kind)
    source.SetCellOrder(order)
    source.SetBlocksDimensions(2, 2, 2)
    source.SetOutputPrecision(vtk.vtkAlgorithm.DOUBLE_PRECISION)
    if kind == 42:
        (polyhedra := vtk.vtkConvertToPolyhedra()).SetInputConnection(source.GetOutputPort())
        source, _ = polyhedra, source
    source.Update()
    grid = source.GetOutput()
    for index in range(grid.GetNumberOfPoints()):
        x, y, z = grid.GetPoint(index)
        grid.GetPoints().SetPoint(index, x, y * (1 + 0.1 * x * x), z)
    for array, name, value in (
        (vtk.vtkStringArray(), "a name", lambda cell: "x y" * (9 * cell % 40)),
        (vtk.vtkIntArray(), "index", lambda cell: cell),
        (vtk.vtkIntArray(), "zone", lambda cell: 3 + cell % 2),
    ):
        array.SetName(name)
        array.SetComponentName(0, "metadata")
        for cell in range(grid.GetNumberOfCells()):
            array.InsertNextValue(value(cell))
        grid.GetCellData().AddArray(array)
    for version, file_type in ((None, None), (42, 1), (42, 2), (51, 1), (51, 2)):
        writer = vtk.vtkUnstructuredGridWriter() if version else vtk.vtkXMLUnstructuredGridWriter()
        if version:
            writer.SetFileVersion(version)
            writer.SetFileType(file_type)
        writer.SetInputData(grid)
        writer.SetFileName(str(tmp_path / "grid"))
        writer.Write()
        mesh = rf.read_mesh(tmp_path / "grid")
        assert mesh.measure == pytest.approx(9.2 if order == 1 else 8 + 16 / 15)
        assert list(mesh.subdomains) == [3, 4]
        assert list(mesh.subdomains[4]) == list(range(1, grid.GetNumberOfCells(), 2))


@pytest.mark.parametrize(
    "body",
    [
        "STRUCTURED_POINTS\nDIMENSIONS 3 1 2\nORIGIN 0 5 0\nSPACING 1.5 1 2",
        "RECTILINEAR_GRID\nDIMENSIONS 3 2 1\nX_COORDINATES 3 float\n0 1 3\n"
        "Y_COORDINATES 2 float\n0 2\nZ_COORDINATES 1 float\n0",
        "STRUCTURED_GRID\nDIMENSIONS 3 2 1\nPOINTS 6 int\n0 0 0 1 0 0 3 0 0 0 2 0 1 2 0 3 2 0",
        "POLYDATA\nPOINTS 6 int\n0 0 0 1 0 0 3 0 0 0 2 0 1 2 0 3 2 0\n"
        "POLYGONS 2 10\n4 0 1 4 3 4 1 2 5 4",
    ],
)
def test_the_other_kinds_of_legacy_vtk(tmp_path, body):
    text = f"# vtk DataFile Version 3.0\n\nASCII\nDATASET {body}\n"
    text += "CELL_DATA 2\nSCALARS material float\nLOOKUP_TABLE default\n4 5"
    mesh = rf.read_mesh(written(tmp_path, "a.vtk", text))
    assert (mesh.measure, list(mesh.subdomains[5])) == (pytest.approx(6), [1])
    assert centres(mesh)[0, 0] < 1 < centres(mesh)[1, 0]


def test_pieces_are_joined(tmp_path):
    square = rf.unit_square(4)
    for index, cells in enumerate((square.cells[:40], square.cells[30:])):
        through_meshio(tmp_path, square.points, [("triangle", cells)], f"{index}.vtu")
    text = (
        '<VTKFile type="PUnstructuredGrid"><Piece Source="0.vtu"/><Piece Source="1.vtu"/></VTKFile>'
    )
    assert str(rf.read_mesh(written(tmp_path, "a.pvtu", text))) == str(
        rf.Mesh(square.points, square.cells)
    )


def test_xdmf_with_mixed_cells_and_in_time(tmp_path, monkeypatch):
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0.0]])
    blocks = [("quad", np.array([[0, 1, 2, 3]])), ("triangle", np.array([[1, 4, 2]]))]
    path = through_meshio(
        tmp_path, points, blocks, "a.xdmf", cell_data={"gmsh:physical": [[1], [2]]}
    )
    # meshio reads names in this form, but no longer writes them.
    names = '<Information><![CDATA[<main><map key="tip" dim="2">2</map></main>]]></Information>'
    mesh = rf.read_mesh(
        written(tmp_path, "a.xdmf", path.read_text().replace("</Grid>", f"{names}</Grid>"))
    )
    assert (mesh.measure, list(mesh.subdomains[2])) == (1.5, [2])
    assert list(mesh.subdomains["tip"]) == [2]
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("b.xdmf") as series:
        series.write_points_cells(points, blocks)
        for time in range(2):
            series.write_data(time, point_data={"u": np.ones(5)})
    assert len(rf.read_mesh("b.xdmf").cells) == 3


def edges(mesh, label):
    return mesh.points[mesh.facets[mesh.boundaries[label]]].mean(axis=1)


def test_files_that_are_easily_misread():
    made = {
        path.stem: rf.read_mesh(path) for path in (DATA / "made").iterdir() if path.suffix != ".h5"
    }
    assert list(edges(made["set_scope"], "Set-1")[:, 0]) == [0, 0]
    assert len(made["set_scope"].subdomains["Part-1-1.Set-1"]) == 4
    assert len(made["collapsed_quad"].boundary_facets) == 32
    assert rf.solve(made["collapsed_quad"], TORSION).recovered([0.5, 0.5]) == pytest.approx(
        0.074, abs=3e-3
    )
    assert list(edges(made["shell_edges"], "bottom")[:, 1]) == [0, 0]
    assert list(edges(made["gmsh_order2"], "right")[:, 0]) == [2, 2, 2]
    assert made["node_widths"].measure == pytest.approx(4)
    assert list(made["polygon_tags"].subdomains) == list(made["normals"].subdomains) == [1, 2]
    assert made["dolfinx_ascii"].measure == pytest.approx(100 * np.pi**2, rel=1e-9)
    tagged = made["dolfinx_meshtags"]
    assert (len(tagged.cells), len(tagged.subdomains[1]), len(tagged.boundaries[1])) == (
        800,
        800,
        20,
    )


def test_abaqus_includes_points_skins_and_materials(tmp_path):
    (tmp_path / "parts").mkdir()
    written(tmp_path, "parts/nodes.txt", "1,,0\n2,1.d0\n3,1,1\n4,0,1\n5,2,0\n6,2,1")
    written(tmp_path, "cells.inp", "*Element,type=CPS4\n1,1,2,3,4\n2,2,5,6,3")
    text = """*Node, input=parts\\nodes.txt\n*INCLUDE, INPUT="cells.inp"
    *Element, type=MASS, elset=weight\n3, 6\n*Amplitude, input=absent.txt
    *Elset, elset=_Picked, internal\n2\n*Solid Section, elset=_Picked, material=Steel
    *Surface, name=free\n_Picked,\n"""
    mesh = rf.read_mesh(written(tmp_path, "a.inp", text))
    assert (mesh.measure, list(mesh.subdomains["Steel"])) == (pytest.approx(2), [1])
    assert (len(mesh.boundaries["free"]), list(mesh.point_sets["weight"])) == (3, [5])


def test_abaqus_slips_are_reported(tmp_path):
    text = "*Node\n1,0,0\n2,1,0\n3,0,1\n{}*Element,type=CPS3\n1,1,2,3\n*Nset,nset=side\n1,{}\n"
    with pytest.raises(rf.MeshError, match="node 2 is defined twice"):
        rf.read_mesh(written(tmp_path, "a.inp", text.format("2,5,0\n", 2)))
    with pytest.warns(UserWarning, match="'side' lists numbers that are not defined, such as 22"):
        rf.read_mesh(written(tmp_path, "a.inp", text.format("", 22)))


@pytest.mark.parametrize(
    ("rows", "cells"), [("2\n1 2 5 4 7 2 3 6 5 7", 2), ("1\n1 3 6 4 2 7 5 8 9 7", 1)]
)
def test_a_medit_line_holds_two_plain_boxes_or_one_of_nine_nodes(tmp_path, rows, cells):
    points = "0 0 0 1 0 0 2 0 0 0 1 0 1 1 0 2 1 0 2 .5 0 0 .5 0 1 .5 0"
    text = (
        f"MeshVersionFormatted 2\nDimension 2\nVertices\n9\n{points}\nQuadrilaterals\n{rows}\nEnd"
    )
    mesh = rf.read_mesh(written(tmp_path, "a.mesh", text))
    assert (len(mesh.cells), mesh.measure) == (cells, pytest.approx(2))


def test_polyhedra_as_older_vtk_lists_their_faces(tmp_path):
    cube = rf.unit_cube(2, "hexahedron")
    sides = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    blocks = [("polyhedron8", [list(cell[sides]) for cell in cube.cells])]
    mesh = rf.read_mesh(through_meshio(tmp_path, cube.points, blocks))
    assert (repr(mesh), mesh.measure) == ("<Mesh of 8 polyhedra>", pytest.approx(1))


def test_limits_on_includes_entities_and_packed_data(tmp_path, monkeypatch):
    (folder := tmp_path / "mesh").mkdir()
    (folder / "link.inp").symlink_to(written(tmp_path, "outer.inp", "*Node"))
    written(folder, "large.inp", " " * 10**6)
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("x", (10**9, 3), float, chunks=True)
    entity = "<!DOCTYPE Xdmf [<!ENTITY a {}>]><Xdmf>{}</Xdmf>"
    grid = "<Xdmf><Domain><Grid><Topology/><Geometry>{}</Geometry></Grid></Domain></Xdmf>"
    monkeypatch.setenv("RFEM_FAST_MEMORY_GB", "0.02")
    for text, message in (
        ("*Include, input=../outer.inp", "outside the mesh's folder"),
        ("*Include, input=link.inp", "outside the mesh's folder"),
        ("*Include, input=a", "in a circle"),
        ("*Include, input=large.inp\n" * 9, "too large"),
        (gzip.compress(b" " * 10**7), "too large"),
        (gzip.compress(b"*Node" * 99)[:-9], "gzip data are truncated"),
        (entity.format(f'"{"x" * 10**4}"', "&a;" * 10**4), "too large"),
        (entity.format('"&b;&b;"', "&a;"), "entities that refer to"),
        (entity.format('SYSTEM "outer.inp"', "&a;"), "entities that refer to"),
        (grid.format('<DataItem Format="HDF">a.h5:/x</DataItem>'), "too large"),
    ):
        with pytest.raises(rf.MeshError, match=re.escape(message)):
            rf.read_mesh(written(folder, "a", text))
