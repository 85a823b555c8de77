"""A posteriori error estimates, from the indicators of any equation that has them."""

import math
from dataclasses import dataclass

import numpy as np

from .._kernels import Array, read_only
from ..drivers.solution import Solution
from ..drivers.solution.holder import outcome_with


@dataclass(frozen=True, repr=False)
class Estimate:
    """The estimated error of a solution in the energy norm, as made by `estimate`.

    Parameters
    ----------
    indicators : array of shape (cells,)
        Each cell's share, in the order of `mesh.cells`.
    total : float
        Their Euclidean norm.
    residual, stabilisation, oscillation : float
        The totals of the three parts: what the equation leaves, the jumps of u_h, and the variation
        of the flux and of the Dirichlet data that the mesh misses.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
    >>> rf.estimate(solution).indicators.shape
    (1024,)
    """

    indicators: Array
    total: float
    residual: float
    stabilisation: float
    oscillation: float

    def __repr__(self) -> str:
        return (
            f"<Estimate {self.total:.4g}: residual {self.residual:.3g}, "
            f"stabilisation {self.stabilisation:.3g}, oscillation {self.oscillation:.3g}>"
        )


def estimate(solution: Solution) -> Estimate:
    """Error indicators whose norm bounds the error of `solution.recovered` in the energy norm.

    The bound holds up to an unknown constant, typically about 1/5, that depends on the cells'
    shapes; `error_bound` has none. With a velocity the norm has the diffusion A + |w| h, and no
    bound is proved. For `Stokes` and `Elasticity` the norm includes the pressure.

    Parameters
    ----------
    solution : Solution
        Of any steady equation. For a `Problem`, from `FEM`, or from `RFEM` with a mean or
        Scott–Zhang's recovery.

    Returns
    -------
    Estimate
        The indicators and their totals.

    Raises
    ------
    ValueError
        In time and on MPI; and for a `Problem` with other methods, data at points, periodic
        sides or polytopes.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
    >>> finer = rf.solve(solution.mesh.refined(), solution.problem)
    >>> round(rf.estimate(solution).total / rf.estimate(finer).total)
    2
    """
    if not isinstance(solution, Solution):
        raise ValueError(f"estimate needs a Solution, not {solution!r}")
    outcome = outcome_with("squared_indicators", solution, "estimate")
    outcome.domain.require_whole("the error estimator")
    if solution.time is not None:
        raise ValueError("the theory of the error estimator covers only steady solutions")
    squares = sum((parts := outcome.squared_indicators())[1:], parts[0])
    indicators = read_only(np.sqrt(squares)[outcome.domain.topology.internal_cells])
    return Estimate(indicators, *(math.sqrt(part.sum()) for part in (squares, *parts)))
