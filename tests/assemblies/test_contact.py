"""Contact conductances, bonds and sources on interfaces."""

import pickle

import numpy as np
import pytest

import rfem_fast as rf
from tests.assemblies.support import assembly, divided, halves, sector
from tests.support import rotation, sines, sines_gradient

FACES = ("a_right", "b_left")
ENDS = {"a_left": 1.0, "b_right": 0.0}
LAYERS = {"a": 2.0, "b": 0.5}


def through_layers(h):
    return 1 / (0.5 / 2.0 + 1 / h + 0.5 / 0.5)


@pytest.mark.parametrize(
    ("family", "degree"),
    [
        ("unstructured", 1),
        ("unstructured", 3),
        ("quadrilaterals", 2),
        ("tetrahedra", 1),
        ("tetrahedra", 2),
    ],
)
def test_a_bond_passes_any_linear_field(family, degree):
    dimension = 3 if family == "tetrahedra" else 2
    mesh = halves(
        family, 3, 4, lambda x: (x * [1, 5, 0.2][:dimension]) @ rotation(dimension, 1) + 40
    )
    slope, tensor = np.arange(1.0, dimension + 1), np.eye(dimension) + 0.3
    problem = rf.Problem(tensor, dirichlet=lambda x: slope @ (x - 40), contact={FACES: np.inf})
    u = rf.solve(mesh, problem, rf.FEM(degree), solver="cg", tol=1e-12).recovered
    assert u.values == pytest.approx((u.nodes - 40) @ slope, abs=1e-9)


@pytest.mark.parametrize("h", [1e-3, 3.0, 1e4, 1e15, np.inf])
@pytest.mark.parametrize("kind", ["faces", "parts", "shared", "hexahedra"])
def test_resistances_add_up(kind, h):
    mesh = halves("unstructured", 4, 7)
    if kind == "shared":
        mesh = divided(rf.unit_square(4))
    elif kind == "hexahedra":
        cubes = (rf.unit_cube(n, "hexahedron") for n in (2, 3))
        moves = (lambda x, at=at: x * [0.5, 1, 1] + [at, 0, 0] for at in (0, 0.5))
        mesh = assembly(**dict(zip("ab", zip(cubes, moves, strict=True), strict=True)))
    pair, flux = FACES if kind == "faces" else ("b", "a"), through_layers(h)
    problem = rf.Problem(LAYERS, dirichlet=ENDS, contact={pair: h})
    solution = rf.solve(mesh, problem, rf.FEM(), solver="cg", tol=1e-11)
    assert solution.flux("a_left") == pytest.approx(flux)
    assert solution.flux_between("b", "a") == pytest.approx(flux)
    assert solution.flux() == pytest.approx(0, abs=1e-7)
    x = np.full((mesh.dimension, 2), 0.3)
    x[0] = 0.5 - 1e-9, 0.5 + 1e-9
    assert -np.diff(solution.recovered(x)) == pytest.approx(flux / h, abs=1e-7)
    assert solution.flow(x)[0] == pytest.approx(flux)
    if kind == "faces":
        assert solution.flux("b_left") == pytest.approx(flux)
        assert solution.flux_between(*FACES) == pytest.approx(-flux)


@pytest.mark.parametrize(
    "method",
    [rf.FEM(), rf.FEM(2), rf.RFEM(1, 2), rf.InteriorPenalty(), rf.RFEM()],
)
def test_a_bond_keeps_the_orders_of_one_part(method):
    def exact(x):
        return sines(x) + np.exp(x[0]) * np.cos(x[1])

    def gradient(x):
        return sines_gradient(x) + np.exp(x[0]) * [np.cos(x[1]), -np.sin(x[1])]

    problem = rf.Problem(
        source=lambda x: 2 * np.pi**2 * sines(x), dirichlet=exact, contact={FACES: np.inf}
    )
    found = [
        rf.solve(halves("unstructured", 2 * n, 3 * n), problem, method, solver="cg").recovered
        for n in (12, 24)
    ]
    coarse, fine = (np.array([u.h1_error(gradient), u.l2_error(exact)]) for u in found)
    assert (np.log2(coarse / fine) > found[0].degree + np.array([-0.1, 0.85])).all()


@pytest.mark.parametrize("method", [None, rf.FEM(2), rf.InteriorPenalty()])
def test_a_chip_on_a_wider_base_balances(method):
    base, chip = rf.rectangle((3, 1), (10, 4), "triangle"), rf.unit_square(5, "triangle")
    mesh = assembly(base=(base, lambda x: x), chip=(chip, lambda x: x * [1, 0.1] + [0.77, 1]))
    problem = rf.Problem(
        {"base": 200.0, "chip": 1.0},
        {"base": 0.0, "chip": 50.0},
        dirichlet={},
        robin={"base_top": rf.cooling(1e-3, 300.0)},
        contact={("chip_bottom", "base_top"): lambda x: 40 * x[0]},
    )
    solution = rf.solve(mesh, problem, method, solver="cg")
    assert solution.flux_between("base", "chip") == pytest.approx(5.0, rel=1e-5)
    assert solution.flux() == pytest.approx(-5.0)
    # The base is all but isothermal, and 2 of its length 3 are exposed.
    assert solution.recovered.mean("base") == pytest.approx(300 + 5 / 2e-3, rel=1e-4)


@pytest.mark.parametrize("dimension", [2, 3])
def test_two_polygons_stand_for_one_circle(dimension):
    """A sleeve on a tube, with a film on all that is left."""
    cells = [(4, 9, 2), (3, 14, 3)]
    make = rf.rectangle if dimension == 2 else rf.box
    inner, outer = (make((1,) * dimension, it[:dimension]) for it in cells)
    mesh = assembly(a=(inner, sector(1, 2, 1.5)), b=(outer, sector(2, 3, 1.5)))
    problem = rf.Problem(dirichlet=ENDS, contact={FACES: 4.0})
    solution = rf.solve(mesh, problem, rf.FEM(2), solver="cg")
    assert solution.flux("a_left") == pytest.approx(1.5 / (np.log(3) + 1 / 8), rel=5e-3)
    with pytest.raises(ValueError, match="would act nowhere"):
        rf.solve(mesh, rf.Problem(dirichlet=ENDS, robin={"b_left": (1, 1)}, contact={FACES: 4.0}))


def test_a_ring_has_its_weight():
    mesh = halves("diagonal", 8, 11, lambda x: x + np.array([1, 0]))
    problem = rf.Problem(dirichlet=ENDS, contact={FACES: 2.0}, axisymmetric=True)
    exact = 2 * np.pi / (np.log(2) + 1 / 3)
    assert rf.solve(mesh, problem, rf.FEM(2)).flux_between("b", "a") == pytest.approx(exact, 1e-6)


@pytest.mark.parametrize("mesh", [divided(rf.unit_square(4)), halves("diagonal", 2, 3)])
def test_two_lumps_relax_through_a_contact_that_varies_in_time(mesh):
    problem = rf.Problem(1e6, dirichlet={}, contact={("a", "b"): lambda x, t: t})
    (last,) = rf.evolve(mesh, problem, {"a": 1.0, "b": 0.0}, [1.0], tol=1e-5)
    assert last.recovered.mean("a") - last.recovered.mean("b") == pytest.approx(np.exp(-2), 1e-3)
    assert last.recovered.mean() == pytest.approx(0.5)
    lumps = rf.eigenmodes(mesh, rf.Problem(1e4, dirichlet={}, contact={("a", "b"): 3.0}), 2)
    assert lumps.values == pytest.approx([0, 12], rel=1e-3, abs=1e-5)


def test_a_conductance_may_take_u():
    problem = rf.Problem(
        1e7,
        dirichlet={"a_left": 3.0},
        neumann={"b_right": -4.0},
        contact={FACES: lambda x, u: 2 * u},
    )
    # The mean of 2u on both sides, times the jump, is 3² − u².
    u = rf.solve(halves("diagonal", 2, 3), problem).recovered
    assert u.mean("b") == pytest.approx(5**0.5, rel=1e-5)


def test_a_held_subdomain_feeds_through_its_contact():
    problem = rf.Problem(dirichlet={"a": 1.0, "right": 0.0}, contact={("a", "b"): 2.0})
    solution = rf.solve(divided(rf.unit_square(4)), problem, rf.FEM())
    assert [solution.flux("a"), solution.flux_between("b", "a")] == pytest.approx([1, 1])
    assert solution.flux() == pytest.approx(0, abs=1e-7)


def test_a_flow_beside_a_contact_carries_off_what_crosses():
    mesh = halves("diagonal", 8, 5)
    data = {"dirichlet": {"a_bottom": 0.0}, "source": {"a": 0.0, "b": 2.0}, "contact": {FACES: 5.0}}
    along = {"a": (0.0, 30.0), "b": (0.0, 0.0)}
    solution = rf.solve(mesh, rf.Problem(velocity=along, **data), solver="gmres")
    assert solution.advected() - solution.flux() == pytest.approx(1.0)
    assert solution.flux_between("a", "b") == pytest.approx(1.0)
    with pytest.raises(ValueError, match="velocity crosses a contact"):
        rf.solve(mesh, rf.Problem(velocity=(1.0, 0.0), **data))


@pytest.mark.parametrize("contact", [None, {("a", "b"): 2.0}])
@pytest.mark.parametrize("mesh", [divided(rf.unit_square(4)), divided(rf.unit_cube(2))])
def test_a_source_on_interior_facets(mesh, contact):
    held = {"left": 0.0, "right": 0.0}
    problem = rf.Problem(
        {"a": 1.0, "b": 3.0}, dirichlet=held, neumann={"seam": 8.0}, contact=contact
    )
    solution = rf.solve(mesh, problem, rf.FEM())
    # With the contact, each side gets 4 and 2 (a − b) crosses, where 2a + 6b = 8.
    left = 2.0 if contact is None else 20 / 7
    assert [solution.flux("left"), solution.flux()] == pytest.approx([-left, -8])
    assert solution.flux_between("b", "a") == pytest.approx(4 - left)
    assert solution.flow([0.2, 0.3, 0.4][: mesh.dimension])[0] == pytest.approx(-left)
    assert rf.estimate(solution).total < 1e-6
    with pytest.raises(ValueError, match="no bound is guaranteed with a contact, or a source"):
        rf.error_bound(solution)


def test_a_source_on_interior_facets_may_take_t_and_u():
    mesh = divided(rf.unit_square(4))
    pulsed = rf.Problem(dirichlet={}, neumann={"seam": lambda x, t: 2 * t})
    (last,) = rf.evolve(mesh, pulsed, 0.0, [1.0], step=0.25)
    assert last.recovered.integral() == pytest.approx(1.0)
    sink = rf.Problem(source=3.0, dirichlet={}, neumann={"seam": lambda x, u: 5 - u**3})
    assert rf.solve(mesh, sink).recovered.mean(boundary="seam") == pytest.approx(2.0, rel=1e-3)


@pytest.mark.parametrize("mesh", [divided(rf.unit_square(2)), halves("diagonal", 2, 3)])
def test_adaptation_follows_the_error(mesh):
    problem = rf.Problem(source=1.0, dirichlet=ENDS, contact={("a", "b"): lambda x: 9 * x[1]})
    first, *_, last = rf.adapt(mesh, problem, rf.FEM(2), tol=2e-3)
    fine = rf.solve(last.mesh.refined(), problem, rf.FEM(3)).flux("b_right")
    assert abs(last.flux("b_right") - fine) < min(1e-6, abs(first.flux("b_right") - fine) / 30)


def test_a_function_with_a_jump_adds_plots_and_pickles():
    mesh = divided(rf.unit_square(4))
    parted = rf.solve(mesh, rf.Problem(LAYERS, dirichlet=ENDS, contact={("a", "b"): 1.0}), rf.FEM())
    whole, x = (
        rf.solve(mesh, rf.Problem(LAYERS, dirichlet=ENDS), rf.FEM()),
        [[0.45, 0.55], [0.3, 0.3]],
    )
    u, v = parted.recovered, whole.recovered
    assert (u - v)(x) == pytest.approx(u(x) - v(x))
    assert u.nodes[: len(mesh.points)] == pytest.approx(mesh.points)
    assert pickle.loads(pickle.dumps(parted)).flux_between("a", "b") == parted.flux_between(
        "a", "b"
    )
    assert parted.plot().collections[0].get_clim() == pytest.approx((0, 1), abs=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"contact": {("a_left", "b_left"): 1.0}}, "do not meet.*nearest facets"),
        ({"contact": {("a_right", "lft"): 1.0}}, "unknown region 'lft' in contact"),
        ({"contact": {("a", "b_left"): 1.0}}, "two boundaries, or two subdomains"),
        ({"contact": {FACES: -1.0}}, "must be non-negative"),
        ({"contact": {FACES: 1.0, ("b", "a"): 1.0}}, "given twice"),
        ({"contact": {"a": 1.0}}, r"contact must be a dict \{\(a, b\): h\}"),
        ({"contact": {FACES: 1.0}, "dirichlet": {"b_left": 0}}, "two conditions on one facet"),
        ({"contact": {FACES: 0.0}}, "separate bodies has no Dirichlet"),
        ({}, "separate bodies has no Dirichlet"),
    ],
)
def test_bad_contacts_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rf.solve(halves("diagonal", 2, 3), rf.Problem(**{"dirichlet": {"a_left": 0}} | arguments))


def test_parts_may_touch_but_neither_gape_nor_overlap():
    with pytest.raises(ValueError, match="do not meet"):
        rf.solve(halves("diagonal", 2, 3, gap=2e-3), rf.Problem(contact={FACES: 1.0}))
    for gap in (-0.1, -0.5):
        with pytest.raises(rf.MeshError, match="parts overlap"):
            halves("diagonal", 3, 3, gap=gap)
    mesh = halves("diagonal", 2, 3)
    with pytest.raises(rf.MeshError, match=r"hanging nodes.*parts=True"):
        rf.Mesh(mesh.points, mesh.cells)
