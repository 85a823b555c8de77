"""An equation that the library has never seen goes through its drivers and methods."""

import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.drivers.solution.holder import outcome_of
from rfem_fast.forms.formulas import Formula
from rfem_fast.forms.state import OnOwnCells
from tests.support import unstructured
from tests.two_species import TwoSpecies, TwoSpeciesSystem

DIFFUSION, RATE = 0.1, 5.0
# Each with its order in L².
METHODS = [(rf.FEM(1), 2), (rf.FEM(2), 3), (None, 2), (rf.RFEM(1, 2, robust=True), 3)]
# Each field's shape, and the negative of its Laplacian.
SMOOTH = {
    "u": lambda x: np.sin(2 * x[0] + x[1]) * np.array([[1], [5]]),
    "v": lambda x: np.exp(x[0] - x[1]) * np.array([[1], [-2]]),
}
QUADRATIC = {"u": lambda x: (1 + x[0] * x[1], 0), "v": lambda x: (x[0] ** 2, -2)}


def exact(shapes, name, t=0.0):
    return lambda x: np.cos(3 * t) * shapes[name](x)[0]


def problem(shapes, *, in_time=False, kind=TwoSpecies, rate=lambda u: RATE):
    def source(name, x, t):
        (u, of_u), (v, of_v) = (shapes[it](x) for it in "uv")
        steady = (
            of_u + rate(u) * (u - v / 2) if name == "u" else DIFFUSION * of_v + rate(u) * (v - u)
        )
        return np.cos(3 * t) * steady - 3 * np.sin(3 * t) * shapes[name](x)[0]

    def by_field(f):
        if in_time:
            return {it: lambda x, t, it=it: f(it, x, t) for it in "uv"}
        return {it: lambda x, it=it: f(it, x, 0.0) for it in "uv"}

    return kind(
        DIFFUSION, RATE, by_field(source), by_field(lambda it, x, t: exact(shapes, it, t)(x))
    )


def errors(solution, shapes):
    fields, time = outcome_of(solution).fields, solution.time or 0.0
    squares = (fields[it][0].squared_error(exact(shapes, it, time), gradient=False) for it in "uv")
    return np.sqrt([*squares])


def evolved(mesh, shapes, method, **steps):
    start = {it: exact(shapes, it) for it in "uv"}
    return next(rf.evolve(mesh, problem(shapes, in_time=True), start, [0.5], method, **steps))


@pytest.mark.parametrize(("method", "order"), METHODS, ids=repr)
def test_the_steady_order(method, order):
    coarse = unstructured(8).refined().refined()  # 1→2 takes so long to reach its order.
    solutions = [
        rf.solve(it, problem(SMOOTH), method, solver="gmres") for it in (coarse, coarse.refined())
    ]
    assert np.log2(np.divide(*(errors(it, SMOOTH) for it in solutions))) == pytest.approx(
        [order] * 2, abs=0.25
    )
    assert solutions[1].info.iterations < 40


@pytest.mark.parametrize("method", [rf.FEM(1), None], ids=repr)
def test_the_order_in_space_and_time_together(method):
    found = [
        errors(evolved(rf.unit_square(n), SMOOTH, method, step=0.25 / n), SMOOTH) for n in (6, 12)
    ]
    assert np.log2(np.divide(*found)) == pytest.approx([2, 2], abs=0.2)


@pytest.mark.parametrize("method", [rf.FEM(2), rf.RFEM(2, 2, robust=True)], ids=repr)
def test_the_order_in_time_alone(method):
    mesh = unstructured(4)
    found = [errors(evolved(mesh, QUADRATIC, method, step=it), QUADRATIC) for it in (0.025, 0.0125)]
    assert np.log2(np.divide(*found)) == pytest.approx([2, 2], abs=0.15)
    assert errors(evolved(mesh, QUADRATIC, method), QUADRATIC).max() < 1e-4


@pytest.mark.parametrize("solver", ["gmres", "direct"])
def test_the_solution_solves_the_formed_system(solver):
    system = rf.assemble(unstructured(5), problem(SMOOTH), rf.RFEM(0, 1))
    x = np.linalg.solve(system.matrix().toarray(), system.rhs)
    assert x[: len(x) // 2] == pytest.approx(system.solve(solver=solver).broken.values, abs=1e-6)


class Catalysed(TwoSpecies):
    """The rate is k (1 + u²)."""


class CatalysedSystem(TwoSpeciesSystem, solves=Catalysed):
    is_nonlinear = True

    def rate(self, factor):
        def values(at):
            u = OnOwnCells(self.functions(self.around.nodal)["u"][0])(at)
            return factor * RATE * (1 + u**2)

        return Formula(values, self.coefficient("a function", lambda x: x[0]))


@pytest.mark.parametrize("method", [rf.FEM(2), rf.RFEM(2, 2, robust=True)], ids=repr)
def test_the_nonlinear_driver_finds_the_exact_solution(method):
    nonlinear = problem(QUADRATIC, kind=Catalysed, rate=lambda u: RATE * (1 + u**2))
    solution = rf.solve(unstructured(4), nonlinear, method, solver="gmres")
    assert errors(solution, QUADRATIC).max() < 1e-7
    assert 3 < solution.info.nonlinear_iterations < 30
