"""Meshes that read back whole, and series."""

from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.cli import main
from tests.support import DATA, REGIONS, rotation


def members(mesh):
    facets = {k: sorted(map(sorted, mesh.facets[v].tolist())) for k, v in mesh.boundaries.items()}
    others = ({k: v.tolist() for k, v in it.items()} for it in (mesh.subdomains, mesh.point_sets))
    return facets, *others


def tilted():
    square = rf.unit_square(2, "quad")
    points = np.pad(square.points, ((0, 0), (0, 1))) @ rotation(3, 0) + 5
    regions = {"béton 50%": [0, 1], 7: [1, 2], "#7": [3]}
    return rf.Mesh(points, square.cells, cell_type="quad", subdomains=regions, boundaries={7: [0]})


MESHES = {name: lambda make=make: make(4) for name, make in REGIONS.items()} | {
    "voronoi": lambda: rf.voronoi_square(12),
    "gmsh": lambda: rf.read_mesh(DATA / "wedge.msh"),
    "tilted": tilted,
}


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("suffix", ["vtu", "msh", "xdmf"])
def test_a_saved_mesh_reads_back_whole(name, suffix, tmp_path):
    mesh, path = MESHES[name](), tmp_path / f"mesh.{suffix}"
    if suffix != "vtu" and mesh.fine is not mesh:
        with pytest.raises(ValueError, match="cannot hold polytopes"):
            mesh.save(path)
        return
    mesh.save(path)
    back = rf.read_mesh(path)
    assert back.points == pytest.approx(mesh.points, abs=1e-14)
    assert list(map(list, back.cells)) == list(map(list, mesh.cells))
    assert np.array_equal(back.labels, mesh.labels)
    for found, expected in zip(members(back), members(mesh), strict=True):
        # Gmsh's format gives each name a tag.
        assert {k: v for k, v in found.items() if k in expected or suffix != "msh"} == expected
    assert ("periodic    2 pairs" in str(back)) == (name == "gmsh")


def test_the_command_converts_a_mesh_and_spares_its_input(tmp_path, capsys):
    path, source = tmp_path / "wedge.xdmf", DATA / "wedge.msh"
    assert main(["convert", str(source), str(path), "--refine", "1"]) == 0
    assert members(rf.read_mesh(path)) == members(rf.read_mesh(source).refined())
    # Under another name, it still keeps its arrays where the output's would go.
    renamed = path.rename(tmp_path / "other.xdmf")
    assert main(["convert", str(renamed), str(path)]) == 1
    assert "would overwrite the mesh's arrays" in capsys.readouterr().err


def test_vtk_reads_a_mesh_that_was_saved_as_xdmf(tmp_path):
    reader, mesh = pytest.importorskip("vtk").vtkXdmfReader(), MESHES["gmsh"]()
    mesh.save(path := tmp_path / "mesh.xdmf")
    reader.SetFileName(str(path))
    reader.Update()
    cells, facets = map(reader.GetOutputDataObject(0).GetBlock, (0, 1))
    assert cells.GetNumberOfCells() == len(mesh.cells)
    assert cells.GetBounds()[1::2] == pytest.approx(mesh.points.max(axis=0))
    assert facets.GetCellData().GetNumberOfArrays() == len(mesh.boundaries)


def test_point_and_curve_groups_are_kept_through_refinement():
    mesh = rf.read_mesh(DATA / "wedge.msh").refined()
    assert mesh.points[mesh.point_sets["corner"]].tolist() == [[1, 0, 0]]
    assert np.array_equal(mesh.point_sets[20], mesh.point_sets["rim"])
    assert np.hypot(*mesh.points[mesh.point_sets["rim"]].T[1:]) == pytest.approx(0)


def test_a_damaged_periodic_section_costs_only_its_pairs(tmp_path):
    text = (DATA / "plate_2.2_ascii.msh").read_bytes()
    (path := tmp_path / "plate.msh").write_bytes(
        text + b"$Periodic\n1\n1 2 3\n9\n1 2\n$EndPeriodic\n"
    )
    with pytest.warns(UserWarning, match="periodic pairs are left out"):
        assert rf.read_mesh(path).measure == pytest.approx(2)


@pytest.mark.parametrize("make", [rf.rectangle, rf.box])
def test_blocks_have_their_sizes_and_sides(make):
    size, cells = [(0.1, 7e3, 1 / 3), (3, 5, 2)]
    size, cells = (it[: 2 + (make is rf.box)] for it in (size, cells))
    u = rf.solve(make(size, cells), rf.Problem(dirichlet=1.0), rf.FEM()).recovered
    areas = [u.integral(boundary=side) for side in u.mesh.boundaries]
    assert areas == pytest.approx(np.repeat(np.prod(size) / size, 2))
    for bad in ((size[:1], cells), (size, 4), ([-1] * len(size), cells), (size, [1.5] * len(size))):
        with pytest.raises(ValueError, match=r"size|cells"):
            make(*bad)


def listed(path):
    return {
        float(it.get("timestep")): it.get("file") for it in ElementTree.parse(path).iter("DataSet")
    }


def test_a_series_and_its_flux_density(tmp_path):
    problem = rf.Problem(lambda x, t: 1 + t, dirichlet=lambda x: x[0] - x[1])
    run = rf.evolve(
        rf.unit_square(3), problem, problem.dirichlet, [0, 0.1, 1 / 3], rf.FEM(), step=1
    )
    assert rf.save_series(tmp_path / "a&b.pvd", run).time == 1 / 3
    pieces = listed(tmp_path / "a&b.pvd")
    assert list(pieces) == [0, 0.1, 1 / 3]
    for time, name in pieces.items():
        vectors = meshio.read(tmp_path / name).cell_data["flux_density"][0]
        assert vectors == pytest.approx(np.tile([-1 - time, 1 + time, 0], (36, 1)), abs=1e-7)
    with pytest.raises(ValueError, match="no solutions"):
        rf.save_series(tmp_path / "a&b.pvd", run)
    with pytest.raises(ValueError, match=r"extension \.pvd"):
        rf.save_series(tmp_path / "a.vtu", run)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_run_that_breaks_off_leaves_its_steps_readable(error, tmp_path):
    def source(x, t):
        if t > 2.2:
            raise error
        return 1.0

    run = rf.evolve(rf.unit_square(3), rf.Problem(source=source), 0, [1, 2, 3], rf.FEM(), step=0.5)
    with pytest.raises(error):
        rf.save_series(tmp_path / "run.pvd", run)
    pieces = listed(tmp_path / "run.pvd")
    assert [rf.read_mesh(tmp_path / name).measure for name in pieces.values()] == pytest.approx(
        [1, 1]
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.pvd", *pieces.values()]
