"""Refilling a form, and a function as a coefficient, on a million cells."""

import numpy as np

import rfem_fast as rf
from rfem_fast.forms.coefficients import Coefficient, Kind
from rfem_fast.forms.form import Form
from rfem_fast.forms.terms.stiffness import Stiffness
from rfem_fast.mesh.mesh import domain_of
from rfem_fast.spaces.space import ConformingSpace

from .sizes import sized
from .support import in_turn

CASES = {
    "`unit_square(512)`, degree 1": (lambda: rf.unit_square(sized(512, 8)), 1),
    "`unit_square(256)`, degree 2": (lambda: rf.unit_square(sized(256, 8)), 2),
    "`unit_cube(55)`, degree 1": (lambda: rf.unit_cube(sized(55, 3)), 1),
}


def ramp(x):
    return 1 + x[0]


def ramp_on(mesh, degree):
    return rf.solve(mesh, rf.Problem(dirichlet=ramp), rf.FEM(degree), solver="cg").recovered


def test_refilling(once, publish):
    def entry(domain, space, coefficient):
        start = np.eye(domain.dimension) + 0.1 if np.ndim(coefficient) > 1 else 1.0
        old, new = (
            Coefficient("A", value, Kind.DEFINITE, domain) for value in (start, coefficient)
        )
        form, terms = Form([Stiffness(space, old)], space.dofs), [Stiffness(space, new)]
        assert abs(form.refill([new]) - Form(terms, space.dofs).matrix).max() < 1e-11
        fresh, first, later = in_turn(
            lambda: Form(terms, space.dofs),
            lambda: Form(terms, space.dofs).refill([new]),
            lambda: form.refill([new]),
        )
        return f"{later / fresh:.2f} ({first / fresh - 1:.1f})"

    def row(name, make, degree):
        mesh = make()
        domain, by_cell = domain_of(mesh), 1 + np.random.default_rng(0).random(len(mesh.cells))
        tensors = np.multiply.outer(by_cell, np.eye(mesh.dimension) + 0.2)
        space, coefficients = (
            ConformingSpace(domain.topology, degree),
            (by_cell, tensors, ramp_on(mesh, degree), ramp),
        )
        return [name, *(entry(domain, space, coefficient) for coefficient in coefficients)]

    rows = once(lambda: [row(name, *case) for name, case in CASES.items()])
    publish("refill", ["Mesh", "Cell array", "Cell tensors", "`Function`", "Callable"], rows)


def test_a_function_as_a_coefficient(once, publish):
    def row(name, make, degree):
        mesh = make()
        function = ramp_on(mesh, degree)

        def assembly(diffusion):
            return lambda: rf.assemble(mesh, rf.Problem(diffusion, 1.0), rf.FEM(degree))

        runs = map(assembly, (ramp, function, lambda x: function(x)))
        plain, own, searched = in_turn(*runs, rounds=3)
        return [name, f"{own / plain:.1f}", f"{searched / plain:.1f}"]

    rows = once(lambda: [row(name, *case) for name, case in CASES.items()])
    publish("function-coefficient", ["Mesh", "On the same mesh", "Found by its points"], rows)
