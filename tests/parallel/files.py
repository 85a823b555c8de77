"""Run under mpiexec: meshes that are read in slabs, and results that other ranks read back."""

import logging
import warnings

import h5py
import meshio
import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.mesh.mesh import domain_of
from tests.meshes import ball_file
from tests.parallel.support import assert_near, dealt, inner_points, output_folder, run_all, world
from tests.support import DATA, REGIONS, TORSION, rotation

folder, said = output_folder(), []
logging.getLogger("rfem_fast").setLevel(logging.INFO)
logging.getLogger("rfem_fast").addFilter(lambda record: said.append(record.getMessage()))


def on_first(write):
    return world.bcast(write() if world.rank == 0 else None)


def in_slabs(path, **options):
    said.clear()
    mesh = rf.read_mesh(path, comm=world, **options)
    assert not any("reads all" in it for it in said)
    return mesh


def assert_same_mesh(found, whole):
    """Also its numbering, since the source is a cell array."""
    assert found.measure == pytest.approx(whole.measure, rel=1e-12)
    piece, count = domain_of(found), len(whole.cells)
    for kind in ("boundaries", "subdomains", "point_sets"):
        assert set(getattr(piece, kind)) >= set(getattr(whole, kind))
    wells = dict.fromkeys(whole.point_sets, 1.0) or None
    joined = {"periodic": bool(domain_of(whole).links), "point_sources": wells}
    problem = rf.Problem(source=np.cos(np.arange(count)), reaction=1.0, dirichlet={}, **joined)
    readings = []
    for mesh in (found, whole):
        u = rf.solve(mesh, problem, rf.FEM(), tol=1e-11).recovered
        means = [u.mean(it) for it in whole.subdomains]
        readings.append([u.max(), *means, *(u.mean(boundary=it) for it in whole.boundaries)])
    assert_near(*readings, 1e-8)


def meshes():
    square = rf.unit_square(6, "quad")
    tilted = np.pad(square.points, ((0, 0), (0, 1))) @ rotation(3, 1) + 5
    yield from (REGIONS["triangles"](8), REGIONS["tetrahedra"](4), rf.unit_cube(3, "hexahedron"))
    yield from (rf.Mesh(tilted, square.cells, cell_type="quad"), rf.unit_square(1, "triangle"))
    yield from (rf.read_mesh(DATA / name) for name in ("wedge.msh", "plate_4.1_binary.msh"))
    yield from (rf.read_mesh(on_first(lambda d=d: ball_file(folder, d, 2))) for d in (2, 3))


def our_meshes_and_results():
    fewer = world.Split(world.rank % 2)
    for whole in meshes():
        on_first(lambda whole=whole: whole.save(folder / "mesh.xdmf"))
        assert_same_mesh(shared := in_slabs(folder / "mesh.xdmf"), whole)
        assert np.ptp(world.allgather(len(shared.owned_cells))) <= 1
        solution = rf.solve(shared, rf.Problem(source=1.0, periodic=False), rf.FEM(2))
        x = inner_points(whole)
        for name in ("u.pvtu", "u.vtu"):
            solution.save(folder / name)
            for comm in (None, fewer, world):
                saved = rf.read_solution(folder / name, comm=comm)
                assert_near(saved.recovered(x), solution.recovered(x), 1e-12)
                if comm is not world:
                    assert_same_mesh(saved.mesh, whole)
    fewer.Free()


def other_programs_files():
    def write(points, cells, tags=None, name="name_to_read", **options):
        data = {} if tags is None else {name: [tags]}
        mesh = meshio.Mesh(points, [("triangle", cells)], cell_data=data)
        on_first(lambda: mesh.write(folder / "other.xdmf", **options))
        return folder / "other.xdmf"

    square = rf.unit_square(8, "triangle")
    points, cells = square.points, square.cells
    path = write(points, cells, np.arange(len(cells)) // 50)
    assert_same_mesh(in_slabs(path), rf.read_mesh(path))
    # Alone, a slab would take the first two for cell numbers, and the last for tags.
    numbers = np.arange(len(cells))
    for tags in (numbers.clip(max=70), numbers % 64, numbers[::-1], 1 + (numbers > 125) / 2):
        path = write(points, cells, tags, "zone" if tags.dtype.kind == "i" else "region")
        assert_same_mesh(in_slabs(path), rf.read_mesh(path))
    path = write(points, cells, data_format="XML")
    assert_same_mesh(rf.read_mesh(path, comm=world), rf.read_mesh(path))
    assert world.rank or any("not in HDF5" in it for it in said)
    # Two squares side by side, which two ranks read as one each.
    pair = np.vstack([points, points + np.array([1, 0])]), np.vstack([cells, cells + len(points)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        in_slabs(write(*pair))
    assert ["duplicate points" in str(it.message) for it in caught] == [True] * (world.rank == 0)
    assert in_slabs(write(*pair), parts=True).measure == pytest.approx(2)
    for spoilt, message in (
        ((points, np.vstack([cells[:-1], [[0, 1, 99]]])), "element 127 .* out of range"),
        ((np.vstack([points[:-1], [[np.nan, 1]]]), cells), "NaN"),
        ((points, np.vstack([cells, cells[-1:]])), "duplicate cells"),
        ((np.column_stack([points, points[:, 0] ** 2]), cells), "curved surface"),
        ((np.vstack([points, 0.01 * points + 0.43]), pair[1]), "overlap"),
        ((np.vstack([points, 0.7 * points + [1, 0]]), pair[1]), "hanging nodes"),
    ):
        with pytest.raises(rf.MeshError, match=f"cannot read .*other.xdmf.*{message}"):
            rf.read_mesh(write(*spoilt), comm=world)
    on_first(lambda: h5py.File(folder / "other.h5", "w").close())
    with pytest.raises(rf.MeshError, match="has no array"):
        rf.read_mesh(folder / "other.xdmf", comm=world)


def files_from_elsewhere():
    """DOLFINx gives tags grids of their own. Earlier releases left their pieces unnumbered."""
    assert_same_mesh(in_slabs(path := DATA / "made/dolfinx_meshtags.xdmf"), rf.read_mesh(path))
    path, x = DATA / "released/second/on_two_ranks.pvtu", inner_points(rf.unit_square(2))
    assert_near(rf.read_solution(path, comm=world).recovered(x), 1 + x[0] - 2 * x[1])


def restarts():
    """On fewer ranks than wrote the files, and on a mesh that is dealt out otherwise."""
    whole, fewer = rf.unit_square(10), world.Split(world.rank % 2)
    x, options = inner_points(whole), {"tol": 1e-5, "solver_tol": 1e-10}
    for problem in (
        rf.Problem(0.1, dirichlet={"left": lambda x, t: t}),
        rf.Problem(
            1e-3, 1.0, velocity=(1, 0.3), periodic=[("left", "right")], dirichlet={"bottom": 0}
        ),
        rf.Stokes(force=lambda x, t: (t * x[1], 0 * x[0])),
    ):
        rf.save_series(folder / "run.pvd", rf.evolve(dealt(whole), problem, 0.0, [0.1], step=0.05))
        saved, alone = (rf.read_solution(folder / "run.pvd", comm=it) for it in (fewer, None))
        assert saved.time == alone.time == 0.1
        ends = [
            next(rf.evolve(mesh, problem, start, [0.2], start=0.1, step=0.05, **options)).recovered(
                x
            )
            for mesh, start in (
                (saved.mesh, saved),
                (rf.unit_square(10, comm=fewer), saved),
                (whole, alone),
            )
        ]
        assert_near(ends[:2], [ends[2]] * 2)
        world.barrier()
    fewer.Free()


def whole_and_damaged_results():
    expected = rf.solve(whole := REGIONS["triangles"](8), TORSION)
    on_first(lambda: expected.save(folder / "whole.vtu"))
    saved, x = rf.read_solution(folder / "whole.vtu", comm=world), inner_points(whole)
    assert_same_mesh(saved.mesh, whole)
    assert_near(saved.recovered(x), expected.recovered(x), 1e-12)
    rf.solve(saved.mesh, TORSION).save(index := folder / "cut.pvtu")
    if world.size > 1:
        on_first(lambda: index.write_text(index.read_text().replace("cut_1", "cut_0")))
        with pytest.raises(rf.MeshError, match="lack some cells"):
            rf.read_solution(index, comm=world)
    on_first(lambda: (folder / "cut_0.vtu").write_text("<VTKFile"))
    with pytest.raises(rf.MeshError, match="cannot read"):
        rf.read_solution(index, comm=world)


run_all(
    [
        our_meshes_and_results,
        other_programs_files,
        files_from_elsewhere,
        restarts,
        whole_and_damaged_results,
    ]
)
