"""The least eigenvalues of a problem, and the search for those of −∇·(A∇u) + cu = λ m u."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
from scipy.sparse import csr_array

from .._errors import ConvergenceError, require_integer, require_type, warn
from .._kernels import Array, read_only
from ..forms.form import Form
from ..forms.penalty import diffusion_sizes
from ..forms.terms.mass import Mass
from ..mesh.mesh import Mesh, domain_of
from ..methods.energy import Energies, warn_of_share
from ..methods.fem import multigrid
from ..methods.iterate import combined
from ..methods.method import Method, advising
from ..methods.rfem.equations import RecoveredEquations
from ..methods.rfem.method import default_for
from ..physics.bodies import Floating
from ..physics.mixed.statements import Elasticity
from ..physics.plate.statement import Plate
from ..physics.problem import Problem, Unstated
from ..solvers.direct import DefiniteFactors
from ..solvers.krylov.lobpcg import Pencil
from ..solvers.load import Guess, Load
from ..spaces.function import Function, nodal_of
from ..spaces.nodal import NodalFunction
from ..sparse.matrix import Matrix
from ..sparse.vectors import dot
from .assembled import linearisation
from .linear import Options, SerialSolver, may_factorise
from .linearisation import Linearisation
from .mixed.modes import elastic_modes
from .mode_search import ModeSearch, normalising_factor, searching
from .plate.modes import plate_modes


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Eigenmodes:
    """The least eigenvalues of a problem and their modes, as made by `eigenmodes`.

    Parameters
    ----------
    values : array of shape (count,)
        λ, rising. For heat they are rates of decay, in 1/s. For a solid they are ω², in 1/s².
    modes : tuple of Function
        Each has the L² norm 1, and is orthogonal to the others with the capacity as the weight.
    iterations : int
        The steps of the block method.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> rf.eigenmodes(rf.unit_square(8), rf.Problem(), 1, rf.FEM(3))
    <Eigenmodes with the values 19.7392>
    """

    values: Array
    modes: tuple[Function, ...]
    iterations: int

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the modes as the arrays `mode_1`, `mode_2` and so on.

        Parameters
        ----------
        path : str or Path
            As for `Solution.save`.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> import os, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rf.eigenmodes(rf.unit_square(4), rf.Problem(), 2, rf.FEM()).save(f"{folder}/m.vtu")
        ...     os.listdir(folder)
        ['m.vtu']
        """
        from ..io.writing.results import check_result_path, write_fields

        check_result_path(path)
        fields = {f"mode_{number}": nodal_of(mode) for number, mode in enumerate(self.modes, 1)}
        write_fields(fields, {}, path)

    def __repr__(self) -> str:
        return f"<Eigenmodes with the values {', '.join(f'{value:.6g}' for value in self.values)}>"


def _floating_shift(system: Linearisation) -> float:
    """About a tenth of the first eigenvalue above zero, if a body floats and so has that one."""
    problem, volumes = system.problem, system.problem.topology.volumes
    if Floating.of(problem) is None:
        return 0.0
    resistance = (volumes / diffusion_sizes(problem.domain, problem.given.diffusion)).sum()
    capacity = (volumes * diffusion_sizes(problem.domain, problem.given.capacity)).sum()
    return float(volumes.sum() ** 2 / (resistance * capacity * problem.scales.extent**2))


class _Search(ModeSearch):
    def __init__(self, system: Linearisation, count: int, tol: float) -> None:
        super().__init__(system.method, count, tol)
        self._system, self._equations = system, system.equations
        space, target = self._equations.form.space, self._equations.constraints
        free = (target.cell_rows, len(target.free))
        self._mass = Matrix(Form(space, [Mass(space, system.problem.capacity)], free, free).matrix)
        nothing = np.zeros(self._equations.stiffness.shape[0])
        self._no_load = Load(nothing, np.zeros(self._equations.size), nothing, 0.0)

    def mass(self, x: Array) -> Array:
        return self._equations.tested(self._mass(self._equations.recovered(x)))

    def stiffness(self, x: Array) -> Array:
        """Summed over differences, or rounding would hide how weakly a body may be held."""
        return -self._equations.residual(self._no_load, x)

    def _lifted(self, solver: SerialSolver, values: Array) -> Array:
        """A step of inverse iteration from a conforming mode, which is nearly R-FEM's own."""
        equations, inertia = self._equations, self._mass(values)
        forces = inertia * (
            dot(values, equations.stiffness.precisely(values)) / dot(values, inertia)
        )
        load = self._no_load._replace(nodal=forces)
        options = Options("auto", self.tol / 2, quiet=True)
        return solver.solve(load, options, self._system.timings, Guess(values)).x

    def doubts(self, values: Array, vectors: Array) -> list[str]:
        """Each mode solves the steady problem whose load is its inertia."""
        system, found = self._system, []
        for value, x in zip(values, vectors, strict=True) if system.domain.polytopes else ():
            load = self._no_load._replace(nodal=value * self._mass(self._equations.recovered(x)))
            found += system.results.doubts(x, load, Energies(dot(x, self.stiffness(x))))
        return found

    def _searched(self, pencil: Pencil, start: Array, matrix: Callable[[], csr_array]) -> Array:
        """If the search fails on a small system, the factors of its matrix take over."""
        try:
            return self.iterate(pencil, start)
        except ConvergenceError:
            if not may_factorise(self._equations):
                raise
        return self.iterate(Pencil(*pencil[:2], DefiniteFactors(matrix())), start)

    def vectors(self) -> Array:
        equations, solver = self._equations, cast(SerialSolver, self._system.linear)
        size, nodes = equations.size, len(equations.constraints.free)
        if self.is_small(size, nodes):
            return self.dense(equations.formed(), self.mass)
        self.require_room(size, self._mass.diagonal, "a capacity")
        start = np.empty((0, size))
        if isinstance(equations, RecoveredEquations):
            conforming = Pencil(equations.stiffness.precisely, self._mass, multigrid(equations))
            modes = self._searched(conforming, np.empty((0, nodes)), equations.stiffness_matrix)
            start = np.array([self._lifted(solver, row) for row in modes])
            if equations.is_conforming:
                return start
        pencil = Pencil(self.stiffness, self.mass, solver.preconditioner)
        return self._searched(pencil, start, equations.formed)


def _homogeneous(problem: Problem) -> Problem:
    def zeros(table: Any) -> Any:
        return dict.fromkeys(table, 0.0) if isinstance(table, Mapping) else 0.0

    dirichlet = problem.dirichlet
    if dirichlet is None or (isinstance(dirichlet, Unstated) and problem.mean is not None):
        dirichlet = {}
    return dataclasses.replace(
        problem,
        source=0.0,
        dirichlet=dirichlet if isinstance(dirichlet, Unstated) else zeros(dirichlet),
        neumann=zeros(problem.neumann or {}),
        robin={where: (pair[0], 0.0) for where, pair in (problem.robin or {}).items()},
        mean=None,
        point_sources=None,
    )


def modes_method(mesh: Mesh, problem: Problem) -> Method:
    """The one that `eigenmodes` takes if none is named."""
    return default_for(_checked(mesh, problem, None).problem)


def _checked(mesh: Mesh, problem: Problem, method: Method | None) -> Linearisation:
    if isinstance(mesh, Mesh):
        domain_of(mesh).require_whole("eigenmodes")
    require_type("problem", problem, Problem, "a Problem, a Plate or an Elasticity")
    system = linearisation(mesh, _homogeneous(problem), method)
    bound = system.problem
    if bound.needs.matrix or bound.capacity.needs:
        raise ValueError("eigenmodes needs coefficients that take neither t nor u")
    if bound.velocity is not None or getattr(system.method, "theta", 1) != 1:
        raise ValueError("eigenmodes needs a symmetric problem: no velocity, and for dG theta = 1")
    if not diffusion_sizes(bound.domain, bound.capacity).any():
        raise ValueError("eigenmodes needs a capacity that is not zero everywhere")
    return system


def _mode(system: Linearisation, x: Array) -> NodalFunction:
    equations = system.equations
    iterate = equations.iterate(x, 0.0, equations.no_multiplier())
    factor = normalising_factor(system.results.functions(iterate)[0], iterate.nodal)
    return system.results.functions(combined([factor], [iterate]))[0]


def _diffusion_modes(
    mesh: Mesh, problem: Problem, count: int, method: Method | None, tol: float
) -> tuple[Array, list[NodalFunction], int]:
    system = _checked(mesh, problem, method)
    system.move(shift=_floating_shift(system))
    equations, search = system.equations, _Search(system, count, tol)
    with advising(system.method, system.problem), searching():  # So that LAPACK's get advice too.
        vectors = search.vectors()
    values, vectors = search.ranked(vectors, search.stiffness, search.mass)
    if isinstance(equations, RecoveredEquations):
        stabilise = equations.operator.stabilise
        shares = (dot(x, stabilise(x)) / dot(x, search.stiffness(x)) for x in vectors)
        warn_of_share(system.method, max(shares))
        for doubt in search.doubts(values, vectors)[:1]:
            warn(doubt)
    modes = [_mode(system, x) for x in vectors]
    return np.maximum(values - system.state.shift, 0.0), modes, search.iterations


def eigenmodes(
    mesh: Mesh,
    problem: Problem | Plate | Elasticity,
    count: int = 6,
    method: Method | None = None,
    *,
    tol: float = 1e-6,
) -> Eigenmodes:
    """The least eigenvalues λ of −∇·(A∇u) + cu = λ m u, or a solid's ω², with their modes.

    The sources and the boundary data count as zero. A body that nothing holds has the eigenvalue
    0, and a multiple eigenvalue is listed as often as it occurs.

    Parameters
    ----------
    mesh : Mesh
        The cells, with their named regions.
    problem : Problem, Plate or Elasticity
        A problem's `capacity` is m. It must have no velocity, and no coefficient that takes t or u.
    count : int
        How many to find.
    method : RFEM, FEM or InteriorPenalty, optional
        As for `solve`.
    tol : float
        The bound on each mode's relative residual in the energy norm. The values are then right
        to about its square.

    Returns
    -------
    Eigenmodes
        Its `values` rise, and its `modes` are functions of unit L² norm.

    Raises
    ------
    ValueError
        If the problem is not symmetric, if the mesh has too few modes, and on MPI.
    ConvergenceError
        If the iteration misses `tol`.

    Examples
    --------
    >>> import numpy as np
    >>> import rfem_fast as rf
    >>> found = rf.eigenmodes(rf.unit_square(32), rf.Problem(), 4)
    >>> (found.values / np.pi**2).round(1).tolist()
    [2.0, 5.0, 5.0, 8.0]
    """
    count = require_integer("count", count, 1)
    Options("auto", tol).checked()
    with searching():
        if isinstance(problem, Plate):
            values, modes, iterations = plate_modes(mesh, problem, count, method, tol)
        elif isinstance(problem, Elasticity):
            values, modes, iterations = elastic_modes(mesh, problem, count, method, tol)
        else:
            values, modes, iterations = _diffusion_modes(mesh, problem, count, method, tol)
    return Eigenmodes(read_only(values), tuple(Function(mesh, it) for it in modes), iterations)
