import os
import subprocess
import sys
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.io.writing import results
from tests.support import FAMILIES, TORSION, polynomial_case, rotation

NAMES = ['<b a="1">&amp;', "$x_{1$", "_béton armé", "\x1b[31mred\nline", "100%25 #1", "#7"]


def named_mesh():
    square = rf.unit_square(2)
    subdomains = {name: [index, index + 1] for index, name in enumerate(NAMES)} | {
        3: [0, 1, 2],
        4: [2, 3],
    }
    return rf.Mesh(
        square.points,
        square.cells,
        boundaries={NAMES[1]: lambda x: x[0] == 0},
        subdomains=subdomains,
    )


@pytest.mark.parametrize("suffix", [".vtu", ".VTU", ".vtk", ".xdmf", ".msh", ".med", ".dat"])
def test_meshio_reads_both_solutions(tmp_path, suffix):
    solution = rf.solve(rf.l_shape(3), TORSION)
    solution.save(tmp_path / f"u{suffix}")
    found = meshio.read(tmp_path / f"u{suffix}", "gmsh" if suffix == ".msh" else None)
    assert found.points[:, :2] == pytest.approx(solution.mesh.points)
    assert np.array_equal(found.cells[0].data, solution.mesh.cells)
    assert found.point_data["recovered"] == pytest.approx(solution.recovered.values)
    assert found.cell_data["broken"][0] == pytest.approx(solution.broken.values)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
@pytest.mark.parametrize("method", [rf.RFEM(2, 2), rf.FEM(3), rf.InteriorPenalty(2)], ids=repr)
@pytest.mark.parametrize("family", ["unstructured", "tetrahedra", "hexahedra", "voronoi"])
def test_high_order_solutions_keep_all_their_nodes(tmp_path, family, method, suffix):
    mesh = FAMILIES[family](2)
    problem, exact, _ = polynomial_case(mesh.dimension, 2)
    solution = rf.solve(mesh, problem, method)
    solution.save(tmp_path / f"u{suffix}")
    found = meshio.read(tmp_path / f"u{suffix}")
    assert len(np.unique(found.cells[0].data)) >= len(solution.recovered.values)
    assert ("broken" in found.point_data) == isinstance(method, rf.RFEM)
    for values in found.point_data.values():
        assert values == pytest.approx(exact(found.points.T[: mesh.dimension]), abs=1e-5)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("family", ["unstructured", "tetrahedra", "quadrilaterals", "hexahedra"])
def test_vtk_interpolates_what_we_do(tmp_path, family, degree):
    """ParaView reads with this library."""
    io_xml = pytest.importorskip("vtkmodules.vtkIOXML")
    plain = FAMILIES[family](2)
    mesh = rf.Mesh(plain.points * [-1, 1, 1][: plain.dimension], plain.cells)
    solution = rf.solve(
        mesh, rf.Problem(source=5.0, dirichlet=lambda x: np.exp(x[0] * x[1])), rf.FEM(degree)
    )
    solution.save(tmp_path / "u.vtu")
    reader = io_xml.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "u.vtu"))
    reader.Update()
    from vtkmodules.vtkCommonCore import reference

    grid = reader.GetOutput()
    cell, values = grid.GetCell(1), grid.GetPointData().GetArray("recovered")
    x, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
    cell.EvaluateLocation(reference(0), [0.13, 0.29, 0.41 * (mesh.dimension - 2)], x, weights)
    found = sum(weight * values.GetValue(cell.GetPointId(i)) for i, weight in enumerate(weights))
    assert found == pytest.approx(solution.recovered(x[: mesh.dimension]), rel=1e-10)


@pytest.mark.parametrize(
    ("suffix", "reader"),
    [
        (".vtu", "vtkXMLUnstructuredGridReader"),
        (".vtk", "vtkUnstructuredGridReader"),
        (".xdmf", "vtkXdmfReader"),
        (".dat", "vtkTecplotReader"),
    ],
)
def test_vtk_reads_every_array(tmp_path, suffix, reader):
    reader = getattr(pytest.importorskip("vtk"), reader)()
    solution = rf.solve(named_mesh(), TORSION)
    solution.save(path := tmp_path / f"u{suffix}")
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    grid = grid.GetBlock(0) if hasattr(grid, "GetBlock") else grid
    cells, names = (
        grid.GetCellData(),
        [it for it in solution.mesh.subdomains if isinstance(it, str)],
    )
    assert cells.GetNumberOfArrays() >= 2 + len(names)
    assert cells.GetArray("broken").GetRange()[1] == pytest.approx(solution.broken.max())
    assert grid.GetPointData().GetArray("recovered").GetRange()[1] == pytest.approx(
        solution.recovered.max()
    )


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".vtk", ".msh", ".med"])
def test_names_stay_plain_text_and_come_back(tmp_path, suffix):
    mesh = named_mesh()
    rf.solve(mesh, TORSION).save(path := tmp_path / f"u{suffix}")
    if suffix in (".vtu", ".xdmf"):
        assert ElementTree.parse(path).find(".//b") is None
    found = rf.read_mesh(path).subdomains
    assert {label: list(cells) for label, cells in found.items()} == {
        label: list(cells) for label, cells in mesh.subdomains.items()
    }
    assert str(mesh).replace("\n", "").isprintable()


def test_a_flat_mesh_is_saved_where_it_lies_in_space(tmp_path):
    square = rf.unit_square(2)
    points = np.pad(square.points, ((0, 0), (0, 1))) @ rotation(3, 0) + 5
    rf.solve(rf.Mesh(points, square.cells), TORSION).save(tmp_path / "u.vtu")
    assert meshio.read(tmp_path / "u.vtu").points == pytest.approx(points)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    solution = rf.solve(rf.unit_square(2), TORSION)
    for name in ("u.vtu", "u.stl"):
        (tmp_path / name).write_text("old")

    def disk_full(path, *_):
        path.write_text("half")
        raise OSError("no space left")

    monkeypatch.setattr(results, "write_vtu", disk_full)
    with pytest.raises(OSError, match="no space"):
        solution.save(tmp_path / "u.vtu")
    with pytest.raises(ValueError, match="formats that hold a solution"):
        solution.save(tmp_path / "u.stl")
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        solution.save(tmp_path / "absent" / "u.vtu")
    assert {name: (tmp_path / name).read_text() for name in os.listdir(tmp_path)} == {
        "u.vtu": "old",
        "u.stl": "old",
    }


@pytest.mark.parametrize("family", FAMILIES)
def test_plots_show_the_function(family):
    mesh = FAMILIES[family](2)
    solution = rf.solve(mesh, rf.Problem(dirichlet=lambda x: x[0] + 2 * x[-1]), rf.RFEM(1, 1))
    ax = solution.plot()
    colours = ax.collections[0].get_array()
    assert (colours.min(), colours.max()) == pytest.approx(
        (0, 3) if mesh.dimension == 2 else (1, 2), abs=0.02 if family == "hexahedra" else 1e-6
    )
    assert ax.get_xlim() == pytest.approx((0, 1))
    assert np.nanmax(mesh.plot().lines[0].get_xdata()) == pytest.approx(1)


def test_an_oblique_slice_covers_the_cut():
    solution = rf.solve(rf.unit_cube(3), TORSION)
    paths = solution.plot(plane=((0.5, 0.5, 0.5), (1, 1, 1))).collections[0].get_paths()
    corners = np.array([path.vertices[:3] for path in paths])
    assert np.abs(np.linalg.det(np.diff(corners, axis=1))).sum() / 2 == pytest.approx(
        3 * np.sqrt(3) / 4
    )
    with pytest.raises(ValueError, match="misses the mesh"):
        solution.plot(plane=((0, 0, 2), (0, 0, 1)))


def test_legends_show_names_as_they_are():
    ax = named_mesh().plot()
    ax.figure.canvas.draw()
    assert set(NAMES[:3]) <= {text.get_text() for text in ax.get_legend().get_texts()}


def test_printing():
    system = rf.assemble(rf.unit_square(16), TORSION, rf.RFEM())
    assert "1,024 triangles" in str(system.mesh)
    assert "481 free, 64 Dirichlet" in str(system)
    assert "0.03487540" in str(system.solve())
    assert f"share {system.solve().info.stabilisation_share:.2%}" in str(system.solve())


@pytest.mark.parametrize("cell", ["tetra", "hexahedron"])
def test_meds_solids_are_wound_as_med_has_them(tmp_path, cell):
    """Seen from the rest of the cell, its first face runs clockwise."""
    rf.solve(rf.unit_cube(2, cell), TORSION, rf.FEM()).save(tmp_path / "u.med")
    with h5py.File(tmp_path / "u.med") as file:
        (step,) = file["ENS_MAA/mesh"].values()
        (cells,) = step["MAI"].values()
        count = cells["NOD"].attrs["NBR"]
        x = step["NOE/COO"][()].reshape(3, -1).T[cells["NOD"][()].reshape(-1, count).T - 1]
    assert (np.linalg.det(x[:, [1, 2, 3 if cell == "tetra" else 4]] - x[:, :1]) < 0).all()


def test_a_full_disk_raises_and_leaves_every_old_file_whole(tmp_path):
    """A limit on the size of files stands for the disk. HDF5 crashed on it, hence the process."""
    script = """if True:
        import pathlib, resource, signal, pytest, rfem_fast as rf
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        old, new = (rf.solve(rf.unit_square(n), rf.Problem(source=1.0), rf.FEM()) for n in (2, 24))
        endings = ".vtu .vtk .xdmf .msh .med .dat".split()
        jobs = [(old, new, it) for it in endings] + [(old.mesh, new.mesh, ".msh")]
        for before, after, ending in jobs:
            def files():
                return {it: it.read_bytes() for it in pathlib.Path().iterdir()}
            after.save("u" + ending)
            size = max(len(data) for it, data in files().items() if it.suffix in (ending, ".h5"))
            before.save("u" + ending)
            kept = files()
            for limit in (0, 100, 3000, size // 2, size - 1):
                resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
                with pytest.raises(OSError):
                    after.save("u" + ending)
                resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
                assert files() == kept
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr.decode()) == (0, "")
