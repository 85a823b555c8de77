"""What every driver sees of an equation on a mesh. `systems/` has a subclass for each."""

import contextlib
import copy
import importlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

from scipy.sparse import csr_array

from .._errors import ConvergenceError, NotOnMpiError, require_type
from .._kernels import Array
from ..forms.state import State
from ..mesh.mesh import Mesh, domain_of
from ..solvers.load import Guess, Load
from ..solvers.monitor import IndefiniteError
from ..sparse.matrix import Matrix
from .bounds import Bounds, checked_bounds
from .equations import Equations
from .linear import LinearSolver, Options, Solved, timed
from .outcome import Outcome, SolveInfo, solve_info
from .vectors import Iterate, LoadVector

_log = logging.getLogger("rfem_fast")

# Above this share of the energy in the wrong place, an answer gets a warning.
DOUBTFUL_SHARE = 0.1

Kind = TypeVar("Kind", bound="DiscreteSystem")
_SYSTEMS: dict[type, type["DiscreteSystem"]] = {}


class Statement:
    """An equation and its data as a user states them, apart from any mesh."""

    # The module of `systems/` that solves it. Importing that makes its system known.
    _solved_in = ""


class Method:
    """The base of `FEM`, `RFEM` and `InteriorPenalty`."""


@dataclass
class Step:
    """One linear solve. `x` may differ from `solved.x` along the nullspace."""

    x: Array
    solved: Solved
    source: LoadVector
    load: Load
    guess: Guess | None


class Past(NamedTuple):
    """In a time step, ∂u/∂t is the shift times u less `iterate`. `load` is added to the data's."""

    iterate: Iterate
    load: LoadVector | None = None


class Rate(NamedTuple):
    """∂u/∂t and, for a capacity that takes u, what each cell stores in a unit of time."""

    of_u: Iterate
    by_cell: Array | None


class DiscreteSystem(ABC):
    """The linear system at one time, with a shift times the mass, and about one solution.

    `update` says where it stands, and `solve` solves it. On MPI, every call is collective. A
    subclass names the `Statement` that it is for, as in `class Heat(DiscreteSystem, solves=...)`.
    """

    # The statements that a driver's interface takes, in words; and interfaces that do not apply.
    takes: ClassVar[str] = "a Problem, a Plate, Stokes, NavierStokes or an Elasticity"
    refuses: ClassVar[tuple[type, ...]] = ()
    # Whether any data take u, and whether those of the steady equation do.
    is_nonlinear = needs_iteration = False
    is_assembled = ignores_initial = False
    # A user's right-hand side for the shown equations, in place of the problem's.
    own_rhs: Array | None = None
    method: Any
    equations: Equations
    linear: LinearSolver
    source: LoadVector

    def __init_subclass__(cls, solves: type[Statement] | None = None) -> None:
        if solves is not None:
            _SYSTEMS[solves] = cls

    def __init__(self, mesh: Mesh, statement: Any, method: Any, time: float | None) -> None:
        self.mesh, self.statement, self.named_method = mesh, statement, method
        self.domain, self.state, self.said = domain_of(mesh), State(time), set[str]()
        self.ranks, self.timings = self.domain.ranks, {"assembly": 0.0, "setup": 0.0, "solve": 0.0}
        with timed(self.timings, "assembly"), self.ranks.together():
            self.bind()

    @abstractmethod
    def bind(self) -> None:
        """Check the statement against the mesh, and set `method`."""

    def keep_bounds(self, bounds: Bounds) -> None:
        if checked_bounds(bounds, by_default=False) is not False:
            raise ValueError(f"bounds apply to a Problem, not to {type(self.statement).__name__}")

    def update(
        self,
        time: float | None = None,
        shift: float = 0.0,
        around: Iterate | None = None,
        accuracy: float = 0.0,
    ) -> None:
        """Bring up to date all that has changed by more than a relative `accuracy` can hide."""
        state, around = self.state, around if self.is_nonlinear else None
        changes = {"t": time != state.time, "shift": shift != state.shift, "u": around is not None}
        changes["all"] = not self.is_assembled or bool(shift) != bool(state.shift)
        if not hasattr(self, "equations"):
            _log.info("assembling %r", self.method)
        # Whatever fails below leaves the system in no state to be kept.
        state.time, state.shift, self.is_assembled = time, shift, False
        with timed(self.timings, "assembly"), self.ranks.together():
            self.assemble({name for name in changes if changes[name]}, around, accuracy)
        self.is_assembled = True

    @abstractmethod
    def assemble(self, changed: set[str], around: Iterate | None, accuracy: float) -> None:
        """Set `equations`, `linear` and `source`. `changed` has "all", "shift", "t" or "u"."""

    def with_source(self: Kind, source: Any, bounds: Bounds) -> Kind:
        """A copy with the same matrix and solvers, and its own timings."""
        other = copy.copy(self)
        other.timings = dict(self.timings) if source is None else dict.fromkeys(self.timings, 0.0)
        if source is not None:
            with timed(other.timings, "assembly"), self.ranks.together():
                other.take_source(source)
        other.keep_bounds(bounds)
        return other

    def on_shown_equations(self: Kind) -> Kind:
        """A system that solves for the unknowns that users see."""
        return self

    @abstractmethod
    def take_source(self, source: Any) -> None:
        """Replace the distributed load. Change nothing that a copy may share."""

    @abstractmethod
    def solve(self, options: Options, past: Past | None = None, guess: Guess | None = None) -> Step:
        """Adds to `timings`."""

    def advice(self, error: ConvergenceError) -> str | None:
        """What about the method may have caused a failure of the solver."""
        return None

    @contextlib.contextmanager
    def advising(self) -> Iterator[None]:
        try:
            yield
        except ConvergenceError as error:
            advice = self.advice(error)
            if advice is None and isinstance(error, IndefiniteError):
                advice = "Rounding has spoilt it: look for extreme coefficients or cells"
            if advice is None:
                raise
            raise ConvergenceError(f"{error}. {advice}") from None

    @abstractmethod
    def outcome(self, step: Step, rate: Rate | None = None, **counts: Any) -> Outcome:
        """For the latest solve. `counts` stand for its own, if more solves led to it."""

    def info(self, step: Step | None, share: float = 0.0, **counts: Any) -> SolveInfo:
        """With no `step`, for initial data. `share` is that of S in the energy."""
        solved = None if step is None else step.solved
        return solve_info(solved, self.unknowns, self.timings, share, **counts)

    def share_words(self) -> tuple[str, bool, str]:
        """What S does, whether the robust form would do less of it, and a method with no S."""
        return "resists", True, "FEM"

    def share_warning(self, share: float) -> str | None:
        if share <= DOUBTFUL_SHARE:
            return None
        verb, has_cure, other = self.share_words()
        cure = f"Refine the mesh, or use {other}"
        if has_cure and not getattr(self.method, "robust", True):
            cure = "Pass robust=True (--robust) or name no method; or else refine the mesh"
        return (
            f"the stabilisation of {self.method!r} holds {share:.0%} of the solution's energy. It "
            f"{verb} where the material should, so the answer may be far off. {cure}"
        )

    @property
    def unknowns(self) -> int:
        return self.linear.unknowns

    def shown_equations(self) -> Equations:
        """Those that users see. The ones that are solved have the same solution."""
        if self.domain.is_partition:
            raise NotOnMpiError("a system's matrices and spectrum are not supported on MPI")
        return self.equations

    @abstractmethod
    def rhs(self, shown: Any) -> Array:
        """That of the shown equations."""

    @abstractmethod
    def mass_matrix(self) -> Matrix:
        """On the free degrees of freedom."""

    def nullspace(self) -> csr_array:
        """That of the shown equations, as orthonormal rows."""
        return csr_array((0, self.unknowns))

    @abstractmethod
    def describe(self) -> list[str]:
        """Lines for the printed form of a `System`."""


def system_class(problem: object, kind: Any, driver: str) -> Any:
    """The one for a statement, which must offer the interface `kind`."""
    if isinstance(problem, Statement) and problem._solved_in:
        importlib.import_module(f"..systems.{problem._solved_in}", __package__)
    found = next((_SYSTEMS[it] for it in type(problem).__mro__ if it in _SYSTEMS), None)
    if found is None:
        raise ValueError(f"problem must be {kind.takes}, not {problem!r}")
    if not issubclass(found, kind) or kind in found.refuses:
        name = type(problem).__name__
        raise ValueError(f"{driver} needs {kind.takes}, and does not apply to {name}: use solve")
    return found


def distributed(mesh: Mesh, comm: Any) -> Mesh:
    if comm is None or (isinstance(mesh, Mesh) and domain_of(mesh).is_partition):
        return mesh
    from ..parallel.mesh import distribute

    return distribute(lambda: mesh, comm)


def discrete_system(
    mesh: Mesh,
    problem: Statement,
    method: Method | None,
    bounds: Bounds = False,
    kind: Any = DiscreteSystem,
    driver: str = "solve",
    time: float | None = None,
) -> Any:
    """It is bound to the mesh, and not yet assembled."""
    require_type("mesh", mesh, Mesh, "a Mesh, as from read_mesh or unit_square")
    make = system_class(problem, kind, driver)
    if method is not None:
        require_type("method", method, Method, "a method such as RFEM(0, 1) or FEM(1)")
    system = make(mesh, problem, method, time)
    system.keep_bounds(bounds)
    return system
