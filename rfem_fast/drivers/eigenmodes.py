"""The modal driver as users call it."""

import dataclasses
import os

import numpy as np

from .._errors import require_integer
from .._kernels import Array, read_only
from ..mesh.mesh import Mesh, domain_of
from ..spaces.function import Function, nodal_of
from .discrete import Method, Statement, discrete_system, system_class
from .linear import Options
from .mode_search import ModalSystem, ModeSearch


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


def find_modes(
    mesh: Mesh, problem: Statement, count: int, method: Method | None, tol: float
) -> tuple[Eigenmodes, Method]:
    """With the method that ran."""
    count, kind = require_integer("count", count, 1), (ModalSystem, "eigenmodes")
    Options("auto", tol).checked()
    if isinstance(mesh, Mesh):
        domain_of(mesh).require_whole("eigenmodes")
    unloaded = system_class(problem, *kind).homogeneous(problem)
    system: ModalSystem = discrete_system(mesh, unloaded, method, False, *kind)
    system.update(shift=system.nullspace_shift())
    search = ModeSearch(system, count, tol)
    values, vectors = search.run()
    modes = tuple(Function(mesh, search.normalised(x)) for x in vectors)
    values = read_only(np.maximum(values - system.state.shift, 0.0))
    return Eigenmodes(values, modes, search.iterations), system.method


def eigenmodes(
    mesh: Mesh,
    problem: Statement,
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
    return find_modes(mesh, problem, count, method, tol)[0]
