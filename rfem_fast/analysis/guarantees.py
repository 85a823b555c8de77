"""Error bounds with no unknown constant, for any equation whose outcome has a certificate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels import Array, read_only
from ..drivers.solution import Solution
from ..drivers.solution.holder import outcome_with
from ..mesh.regions import Where

GOALS = ("flux", "mean")


@dataclass(frozen=True, repr=False)
class ErrorBound:
    """A guaranteed bound on the error of a solution in the energy norm, as made by `error_bound`.

    Parameters
    ----------
    indicators : array of shape (cells,)
        Each cell's share, in the order of `mesh.cells`. It is no bound on that cell's error.
    total : float
        Their Euclidean norm, which is never below the error.
    flux, oscillation, dirichlet : float
        The totals of the three parts: the distance from a flux that balances the data, the
        variation of the data that this flux misses, and the misfit of the Dirichlet data.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
    >>> rf.error_bound(solution).indicators.shape
    (1024,)
    """

    indicators: Array
    total: float
    flux: float
    oscillation: float
    dirichlet: float

    def __repr__(self) -> str:
        return (
            f"<ErrorBound {self.total:.4g}: flux {self.flux:.3g}, "
            f"oscillation {self.oscillation:.3g}, dirichlet {self.dirichlet:.3g}>"
        )


def certificate_of(solution: Solution, what: str) -> Any:
    """`what` is the name under which the user asks for it."""
    if not isinstance(solution, Solution):
        raise ValueError(f"{what} needs a Solution, not {solution!r}")
    outcome = outcome_with("certificate", solution, what)
    outcome.domain.require_whole(what)
    if solution.time is not None:
        raise ValueError("no bound is guaranteed for a solution in time, only for a steady one")
    return outcome.certificate()


def bound_from(certificate: Any) -> ErrorBound:
    parts = certificate.squares()
    indicators = read_only(np.sqrt(parts[0])[certificate.medium.topology.internal_cells])
    return ErrorBound(indicators, *(math.sqrt(part.sum()) for part in parts))


def checked_goal(goal: object) -> tuple[str, Where]:
    if not isinstance(goal, Mapping) or len(goal) != 1 or next(iter(goal)) not in GOALS:
        raise ValueError(f'goal must be {{"flux": where}} or {{"mean": where}}, not {goal!r}')
    return next(iter(goal.items()))


def error_bound(solution: Solution) -> ErrorBound:
    """A number that is never below the error of `solution.recovered` in the energy norm.

    The norm's square is ∫ A∇e·∇e + ce², plus ∫ ae² on Robin facets. The bound covers the mesh, the
    method and the solver's tolerance. It holds for the equation on the mesh's own geometry, with
    data as quadrature sees them.

    Parameters
    ----------
    solution : Solution
        Of a steady, linear `Problem` with no velocity, on triangles or tetrahedra, from `FEM` or
        from `RFEM` with a continuous recovery.

    Returns
    -------
    ErrorBound
        The bound as `total`, with each cell's share.

    Raises
    ------
    ValueError
        Wherever there is no guarantee, with the reason.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
    >>> round(rf.error_bound(solution).total, 3)
    0.013
    """
    return bound_from(certificate_of(solution, "error_bound"))


def interval(
    solution: Solution, *, flux: Where | None = None, mean: Where | None = None
) -> tuple[float, float]:
    """Two numbers between which the exact flux or mean lies, in the sense of `error_bound`.

    The solution's own value need not lie between them. The middle of the interval is a better one.

    Parameters
    ----------
    solution : Solution
        As for `error_bound`.
    flux : name, tag or predicate, optional
        A boundary, or a region inside that has Dirichlet data, as for `solution.flux`.
    mean : name, tag or predicate, optional
        A subdomain, as for `recovered.mean`. Give one of the two.

    Returns
    -------
    (low, high)

    Raises
    ------
    ValueError
        As `error_bound` does, and for a Dirichlet part that touches another.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> wall = rf.Problem(source=1.0, dirichlet={"left": 0.0, "right": 0.0})
    >>> low, high = rf.interval(rf.solve(rf.unit_square(16), wall), mean=lambda x: x[0] < 0.5)
    >>> low <= 1 / 12 <= high, high - low < 1e-3
    (True, True)
    """
    if (flux is None) == (mean is None):
        raise ValueError("interval needs one quantity: flux=a boundary, or mean=a subdomain")
    kind, where = ("mean", mean) if flux is None else ("flux", flux)
    return certificate_of(solution, "interval").enclose(kind, where)[:2]
