import math
import types

import numba
import numpy as np
import pytest
from numba.core import event

import rfem_fast as rf
from rfem_fast import kernels
from tests.support import FAMILIES, REGIONS, unstructured, vortex

from .support import assert_same

SPACE = kernels.Space(unstructured(4), 1)
SETTINGS = types.ModuleType("settings")


def dot(a, b):
    total = 0.0
    for axis in range(len(a)):
        total += a[axis] * b[axis]
    return total


def product(u, v, x):
    return u.value * v.value


def test_coefficients_of_each_shape_and_form():
    def integrand(u, v, x, c):
        tensor, velocity, reaction = c
        flux = dot(tensor[0], u.grad), dot(tensor[1], u.grad)
        return dot(flux, v.grad) + (dot(velocity, u.grad) + reaction * u.value) * v.value

    for cells in ("triangles", "quadrilaterals"):
        mesh = REGIONS[cells](4)
        space = kernels.Space(mesh, 2)
        tensor = {"core": lambda x: [[2 + x[0], 0.5], [0.5, 1.0]], "shell": 3.0}
        reaction = space.function(space.interpolate(lambda x: 1 + x[1]))
        found = kernels.bilinear(integrand, space, coefficients=[tensor, (1.0, -2.0), reaction])
        problem = rf.Problem(tensor, velocity=(1.0, -2.0), reaction=reaction, dirichlet={})
        assert_same(found.tocsr(), rf.assemble(mesh, problem, rf.FEM(2)).matrix())


def test_a_matrix_need_not_be_symmetric_and_a_flow_may_be_computed():
    def integrand(v, x, c):
        return (c[0][0][1] + c[1][0] * c[2]) * v.value

    space = kernels.Space(rf.unit_square(4), 1)
    flow = rf.solve(space.mesh, rf.Problem(dirichlet=lambda x: -5 * x[0]), rf.FEM()).flow
    vector = kernels.linear(integrand, space, coefficients=([[0, 7], [-1, 0]], flow, "size"))
    assert vector.sum() == pytest.approx(7 + 5 / 4)


@pytest.mark.parametrize("family", ["unstructured", "quadrilaterals", "voronoi"])
def test_two_spaces(family):
    mesh = FAMILIES[family](3)
    conforming, broken = kernels.Space(mesh, 2), kernels.Space(mesh, 1, broken=True)
    mixed = kernels.bilinear(product, conforming, broken).tocsr()
    assert_same(
        mixed @ conforming.interpolate(lambda x: x[0]), kernels.load(broken, lambda x: x[0])
    )
    assert_same(kernels.bilinear(product, broken, conforming).tocsr(), mixed.T)
    assert_same(kernels.bilinear(product, broken).values, kernels.mass(broken).values)
    assert_same(
        kernels.bilinear(product, broken, boundary="top").tocsr(),
        kernels.mass(broken, boundary="top").tocsr(),
    )


def test_it_compiles_again_only_for_a_changed_constant():
    def scaled_mass(space):
        def integrand(u, v, x, power=1):
            return SETTINGS.factor * table[0] * factor**power * u.value * v.value

        with event.install_recorder("numba:compile") as recorder:
            total = kernels.bilinear(integrand, space).values.sum()
        return round(total, 9), bool(recorder.buffer)

    SETTINGS.factor, factor, table = 1.0, 2.0, np.ones(2)
    assert scaled_mass(SPACE) == (2, True)
    assert scaled_mass(kernels.Space(rf.unit_square(5), 1)) == (2, False)
    factor = 3.0
    assert scaled_mass(SPACE) == (3, True)
    table[0] = 2
    assert scaled_mass(SPACE) == (6, True)
    SETTINGS.factor = -1.0
    assert scaled_mass(SPACE) == (-6, True)
    SETTINGS.factor, factor, table[0] = 1.0, 2.0, 1.0
    assert scaled_mass(SPACE) == (2, False)


def test_threads_and_jitted_integrands_change_nothing():
    integrand = numba.njit(lambda v, x, c: math.sin(x[0]) * np.exp(x[1]) * c[0][1] * v.value)
    space, before, found = kernels.Space(rf.unit_square(64), 1), rf.get_num_threads(), []
    for threads in (1, 3, before):
        rf.set_num_threads(threads)
        found.append(kernels.linear(integrand, space, coefficients=[vortex]))
    assert np.array_equal(found[0], found[1])
    assert_same(found[0], kernels.load(space, lambda x: np.sin(x[0]) * np.exp(x[1]) * vortex(x)[1]))


def misspelt(u, v, x):
    scale = 2.0
    return scale * u.gradient[0] * v.value


def with_a_bad_helper(u, v, x):
    return unknown_length(u) * v.value


def unknown_length(u):
    return np.dot(u.grad, u.grad)


def beyond_the_plane(u, v, x):
    along = u.grad[2]
    return along * v.value


@pytest.mark.parametrize(
    ("integrand", "at", "offset", "words"),
    [
        (misspelt, misspelt, 2, "gradient"),
        (with_a_bad_helper, unknown_length, 1, "dot"),
        (beyond_the_plane, beyond_the_plane, 1, "index|getitem"),
    ],
)
def test_a_compiler_error_is_short_and_names_its_line(integrand, at, offset, words):
    line = at.__code__.co_firstlineno + offset
    with pytest.raises(
        ValueError, match=rf"test_own_forms.py, line {line} .*: .*({words})"
    ) as caught:
        kernels.bilinear(integrand, SPACE)
    assert len(str(caught.value)) < 400 + len(__file__)
    assert "\n" not in str(caught.value)


TABLE = np.ones(2)


@pytest.mark.parametrize(
    ("integrand", "options", "words"),
    [
        (lambda u, v, x: 1j * u.value * v.value, {}, "imaginary part apart"),
        (lambda u, v, x: u.grad, {}, "one real number"),
        (lambda u, v, x: u.value**2 * v.value, {}, "not linear in each of u and v"),
        (
            lambda u, v, x: math.sqrt(0.9 - x[0]) * u.value * v.value,
            {},
            r"infinite near x = \(0.[89]",
        ),
        (lambda u, v, x: TABLE[int(9 * x[0])] * u.value * v.value, {}, "index out of range"),
        (lambda v, x: v.value, {}, r"must take \(u, v, x\)"),
        (product, {"coefficients": [1.0]}, r"must take \(u, v, x, c\)"),
        (product, {"coefficients": 1.0}, "a list or a tuple"),
        (lambda u, v, x, c: 0.0, {"coefficients": ["normal"]}, "on a boundary"),
        ("u * v", {}, "a plain function"),
    ],
)
def test_bad_integrands(integrand, options, words):
    with pytest.raises(ValueError, match=words):
        kernels.bilinear(integrand, SPACE, **options)
