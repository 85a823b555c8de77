"""Bilinear and linear forms from a user's integrand."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import describe_point
from .._kernels import Array
from ..forms.coefficients import Kind, as_tensors
from ..forms.integrand import data_rule
from ..spaces.function import Function
from ..spaces.quadrature.sampling import Rule, Samples
from ..spaces.vector_field import VectorField
from ..sparse.maps import counted
from ..sparse.triplets import assemble_vector
from .element_loop import element_loop
from .integrands import describe_place, plain_function
from .local_matrices import LocalMatrices
from .numbering import Boundary, Numbering, boundary_half_facets, integrated
from .spaces import Space, numbering_of

# Loops over so many basis functions are unrolled, and so compiled for each count.
_MOST_UNROLLED = 4
# So many elements show whether an integrand is linear.
_TRIED_ELEMENTS = 64
_Field = Callable[[Samples], Array]


def _geometric(name: str, word: str, rule: Rule) -> tuple[_Field, int]:
    topology = rule.topology
    if word == "size":
        return lambda at: topology.diameters.take(at.cells)[:, None, None], 1
    if word == "normal" and rule.on_facets:
        return Samples.unit_normals, topology.dimension
    raise ValueError(f'{name} is {word!r}; a word must be "size" or, on a boundary, "normal"')


def _field(name: str, value: Any, space: Numbering, rule: Rule, items: Array) -> tuple[_Field, int]:
    """How to sample a coefficient, and whether it has 1, d or d² components."""
    if isinstance(value, str):
        return _geometric(name, value, rule)
    topology, kind = rule.topology, Kind.ANY
    if isinstance(value, VectorField) or (isinstance(value, Function) and value.values.ndim > 1):
        kind = Kind.VECTOR
    field = space.coefficient(name, value, kind)
    # Subdomains may mix numbers with vectors or matrices, and the widest counts.
    tried = items if isinstance(value, Mapping) else items[:1]
    components = max(rule.map(lambda at: field(at).shape[2], tried), default=1)

    def sample(at: Samples) -> Array:
        values = field(at)
        if components > topology.dimension:
            values = as_tensors(values, topology.dimension)
        return np.broadcast_to(values, (*values.shape[:2], components))

    return sample, components


def _table(space: Numbering | None, rule: Rule) -> Array:
    """With no space, that of the one function 1."""
    if space is None:
        return np.ones((*rule.points.shape[:2], 1 + rule.topology.dimension, 1))
    values, gradients = space.fine.element.tabulate(rule.points)
    return np.ascontiguousarray(np.concatenate([values[..., None], gradients], 3).swapaxes(2, 3))


class _OwnForm:
    """Local matrices by quadrature. A linear form has no `trial` space, and one column."""

    def __init__(
        self,
        integrand: Any,
        test: Numbering,
        trial: Numbering | None,
        boundary: Boundary | None,
        coefficients: Sequence[Any],
    ) -> None:
        if not isinstance(coefficients, list | tuple):
            raise ValueError("coefficients must be a list or a tuple, also if there is only one")
        arguments = "u, " * (trial is not None) + "v, x" + ", c" * bool(coefficients)
        self._function = plain_function(integrand, arguments)
        self.half_facets = None if boundary is None else boundary_half_facets(test.domain, boundary)
        richest = max((it.fine for it in (test, trial or test)), key=lambda it: it.element.degree)
        self.rule = rule = data_rule(richest, on_facets=boundary is not None)
        self._tables = _table(test, rule), _table(trial, rule)
        items = test.cells if self.half_facets is None else self.half_facets
        fields = [
            _field(f"coefficient {index}", value, test, rule, items)
            for index, value in enumerate(coefficients)
        ]
        self._fields, components = [it[0] for it in fields], tuple(it[1] for it in fields)
        if len(items):
            self._loop = element_loop(self._function, arguments, test.domain.dimension, components)
            tried = np.ascontiguousarray(items[:: -(-len(items) // _TRIED_ELEMENTS)])
            self._require_linear(rule.at(tried), is_bilinear=trial is not None)

    def _require_linear(self, samples: Samples, *, is_bilinear: bool) -> None:
        """Powers of two scale without rounding, and only a product of one each gives 8."""
        (tests, trials), plain = self._tables, self(samples)
        scaled = self._integrated(samples, -2 * tests, -4 * trials) / (8 if is_bilinear else -2)
        if not np.abs(scaled - plain).max() <= 1e-9 * np.abs(plain).max():
            raise ValueError(
                f"the integrand at {describe_place(self._function)} is not linear in "
                f"{'each of u and v' if is_bilinear else 'v'}: every term needs "
                f"{'both' if is_bilinear else 'it'}, once. Pass a known function as a coefficient"
            )

    def _integrated(self, samples: Samples, *tables: Array) -> Array:
        sides = [table.shape[3] for table in tables]
        counts = (counted(side, fixed=side <= _MOST_UNROLLED) for side in sides)
        fields = tuple(np.array(field(samples), order="C") for field in self._fields)
        out = np.zeros((len(samples), *sides))
        geometry = (samples.weights(), samples.coordinates(), samples.jacobians()[0], samples.views)
        try:
            self._loop(*geometry, *tables, *counts, fields, out)
        except IndexError:
            place = describe_place(self._function)
            raise ValueError(f"the integrand at {place} has an index out of range") from None
        return out

    def __call__(self, samples: Samples) -> Array:
        out = self._integrated(samples, *self._tables)
        if not np.isfinite(out).all():
            item = np.isfinite(out).all(axis=(1, 2)).argmin()
            raise ValueError(
                f"the integrand at {describe_place(self._function)} is NaN or infinite near "
                f"x = {describe_point(samples.coordinates()[:, item].mean(axis=1))}"
            )
        return out


def bilinear(
    integrand: Callable[..., float],
    space: Space,
    test: Space | None = None,
    *,
    boundary: Boundary | None = None,
    coefficients: Sequence[Any] = (),
) -> LocalMatrices:
    """The local matrices of your own term, whose integrand Numba compiles into the element loop.

    It is compiled once, and again only if a variable that it reads from outside has changed. The
    rule is exact to two degrees above the product of two basis functions.

    Parameters
    ----------
    integrand : function
        `integrand(u, v, x)` gives a number for one trial function, one test function and one
        point. u and v have `value` and `grad[i]`, and x has `x[i]`. It may call plain functions.
    space : Space
        That of u, which gives the columns.
    test : Space, optional
        That of v, which gives the rows; by default the same.
    boundary : name, tag, predicate, a list of those, or True for all, optional
        Integrates over these facets in place of the cells.
    coefficients : list of coefficients
        The integrand then takes a fourth argument c, with their values at the point: `c[k]` is a
        number, a vector or a matrix. The words "size" and "normal" stand for the cell's diameter
        and the outward unit normal.

    Returns
    -------
    LocalMatrices
        One for each cell, or for each of those facets.

    Raises
    ------
    ValueError
        If Numba cannot compile the integrand, or that is not bilinear or not finite.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> space = rf.kernels.Space(rf.unit_square(2), 1)
    >>> drift = rf.kernels.bilinear(lambda u, v, x: x[1] * u.grad[0] * v.value, space).tocsr()
    >>> round(float((drift @ space.nodes[:, 0]).sum()), 12)
    0.5
    """
    columns = numbering_of("space", space)
    rows = columns if test is None else numbering_of("test", test, beside=columns)
    form = _OwnForm(integrand, rows, columns, boundary, coefficients)
    return integrated(rows, columns, form.rule, form, form.half_facets)


def linear(
    integrand: Callable[..., float],
    space: Space,
    *,
    boundary: Boundary | None = None,
    coefficients: Sequence[Any] = (),
) -> Array:
    """The load vector of your own term. It is compiled and integrated as in `bilinear`.

    Parameters
    ----------
    integrand : function
        `integrand(v, x)` gives a number for one test function and one point.
    space : Space
        That of v.
    boundary : name, tag, predicate, a list of those, or True for all, optional
        Integrates over these facets in place of the cells.
    coefficients : list of coefficients
        The integrand then takes a third argument, with their values at the point.

    Returns
    -------
    array of shape (space.size,)
        Summed over the elements.

    Raises
    ------
    ValueError
        If Numba cannot compile the integrand, or that is not linear or not finite.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> space = rf.kernels.Space(rf.unit_square(2), 1)
    >>> def outflow(v, x, c):
    ...     return (x[0] * c[0][0] + x[1] * c[0][1]) * v.value
    >>> vector = rf.kernels.linear(outflow, space, boundary=True, coefficients=["normal"])
    >>> round(float(vector.sum()), 12)
    2.0
    """
    own = numbering_of("space", space)
    form, nodes = _OwnForm(integrand, own, None, boundary, coefficients), own.fine.cell_nodes
    if form.half_facets is not None:
        nodes = own.nodes_of(form.half_facets // form.rule.topology.sides)
    local = form.rule.collect(form, form.half_facets).reshape(nodes.shape)
    return own.load_vector(assemble_vector(nodes, local, own.fine.size))
