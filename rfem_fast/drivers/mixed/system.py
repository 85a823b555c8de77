"""The system of a flow or an elastic body, which keeps its solvers from one load to the next."""

import contextlib
import dataclasses
import logging
import threading
from typing import Any

import numpy as np

from ..._errors import ConvergenceError, require_type, warn
from ..._kernels import Array
from ...forms.coefficients import Field
from ...mesh.mesh import Mesh, domain_of
from ...methods.method import Method
from ...methods.mixed.choice import checked_method, equations_of, vector_space
from ...methods.mixed.conforming import Solver
from ...physics.mixed.body import BoundBody, require_simplices
from ...physics.mixed.freedom import freedom, require_way_out
from ...physics.mixed.reactions import Reactions
from ...physics.mixed.statements import Mixed, Stokes
from ...physics.mixed.stress import Stress
from ...solvers.control import Progress
from ...solvers.load import Load, require_in_range
from ...spaces.nodal import NodalFunction
from ...spaces.vectors.function import VectorFunction
from ...sparse.vectors import dot, weighted_square
from ..linear import Options, timed
from ..outcome import SolveInfo, reported
from .outcome import MixedOutcome

_log = logging.getLogger("rfem_fast")
_MOST_ITERATIONS, _BEFORE_FALLBACK = 1000, 200
# Up to this many conforming unknowns, by dimension, "auto" factorises if iteration has failed.
_LARGEST_FALLBACK = {2: 400_000, 3: 60_000}
# A solution gets a warning if the rounding of K may have changed its energy by this share.
_SPOILT = 1e-2
# And if a false change of volume holds this share. Errors were up to 15 times that share.
_LEAKY = 1e-2


class MixedSystem:
    """If it `vibrates`, a body may be free: K then holds `shift` times the mass."""

    def __init__(
        self, mesh: Mesh, problem: Mixed, method: Method | None, *, vibrates: bool = False
    ) -> None:
        require_type("mesh", mesh, Mesh, "a Mesh, as from read_mesh or unit_square")
        self.mesh, self.problem, self.domain = mesh, problem, domain_of(mesh)
        require_simplices(self.domain, problem)
        self.method = checked_method(method, self.domain, type(problem).__name__)
        self._timings = {"assembly": 0.0, "setup": 0.0, "solve": 0.0}
        _log.info("assembling %r", self.method)
        with timed(self._timings, "assembly"):
            self.body = body = BoundBody(mesh, problem)
            if (loose := freedom(space := vector_space(body, self.method))) and not vibrates:
                name = "velocity" if isinstance(problem, Stokes) else "displacement"
                raise ValueError(f"{loose}. Give more of its {name}")
            self.shift = body.low_eigenvalue() if loose else 0.0
            self.equations = equations = equations_of(body, space, self.method, self.shift)
            if (
                isinstance(problem, Stokes)
                and (closed := equations.operator.saddle.closed).shape[0]
            ):
                labels = (np.arange(1.0, closed.shape[0] + 1) @ closed).astype(int)
                require_way_out(body, labels[equations.pressures.cell_nodes[:, 0]])
            self._moments = self._all_moments(body.force)
        if space.size < (equations.pressures.size if isinstance(problem, Stokes) else 1):
            warn("the mesh is too coarse: it has too few free nodes. Refine it (--refine)")
        self.unknowns, self._in_use = equations.size, threading.Lock()
        self._solvers: dict[str, Solver] = {}

    def _all_moments(self, force: Field) -> Array:
        tractions = self.body.traction_moments(self.equations.space.scalar)
        return self.equations.body_moments(force) + tractions

    def rhs(self) -> Array:
        return self.equations.rhs(self.equations.load(self._moments))

    def precondition(self, residual: Array) -> Array:
        raise ValueError("the preconditioner of a system with a pressure is not available alone")

    def unknowns_for(
        self, load: Array, has_data: bool, options: Options, timings: dict[str, float]
    ) -> tuple[Array, Progress, str]:
        """For a load on the nodes. With it, how the solve went and what preconditioned it."""

        def attempt(name: str, limit: int) -> tuple[Array, Progress, str]:
            progress = Progress(name.replace("auto", "gmres"), tol, limit, quiet=quiet)
            with timed(timings, "setup"):
                if name not in self._solvers:
                    _log.info("setting up the solver for %s unknowns", f"{self.unknowns:,}")
                    self._solvers[name] = self.equations.solver(name)
            solver = self._solvers[name]
            before = solver.inner.cycles
            with timed(timings, "solve"):
                x = solver.solve(load, has_data, progress)
            progress.cycles = solver.inner.cycles - before
            return x, progress, f"{solver.inner}{solver.description}"

        name, tol, limit, quiet = options
        if name == "cg":
            raise ValueError(
                'a pressure makes the system indefinite: use "auto", "gmres" or "direct"'
            )
        require_in_range(Load(load, load[:0], load[:0], 0.0), self.domain.ranks)
        small = self.equations.nodes <= _LARGEST_FALLBACK[self.domain.dimension]
        with self._in_use:
            if limit:
                return attempt(name.replace("auto", "gmres"), limit)
            if name != "auto" or not small:
                return attempt(name, _MOST_ITERATIONS)
            if "direct" not in self._solvers:
                with contextlib.suppress(ConvergenceError):
                    return attempt("auto", _BEFORE_FALLBACK)
            return attempt("direct", _MOST_ITERATIONS)

    def _fields(self, x: Array) -> tuple[Array, Array]:
        """All values of the vector field, and the pressures."""
        equations = self.equations
        free, pressure = np.split(equations.recovered(x).copy(), [equations.space.size])
        if self.body.material.compliance.is_zero:
            volumes = equations.volumes
            pressure -= equations.operator.saddle.levels(volumes * pressure, volumes)
        return equations.space.expanded(free), pressure

    def _balance(self, x: Array, moments: Array) -> None:
        """The Galerkin correction along the shifts makes the reactions sum to the loads."""
        equations, places = self.equations, self.equations.component_places()
        misses = (moments + equations.lacking(*self._fields(x), moments)).sum(axis=0)
        misses += [pulls.sum() for pulls in equations.pulls(x)]
        energies = []
        for own in places:
            (level := np.zeros_like(x))[own] = 1
            forces = equations.apply(level)
            energies.append([forces[other].sum() for other in places])
        for own, shift in zip(
            places, np.linalg.lstsq(energies, misses, rcond=None)[0], strict=True
        ):
            x[own] += shift

    def judged_share(self, x: Array, load: Array, energy: float) -> float:
        """That of S in the solution's `energy`. Warns if the recovered pressure lets it leak."""
        if (leak := self.equations.leak_energy(x, load)) > _LEAKY * energy:
            warn(
                f"the recovered pressure of {self.method!r} lets the volume change where it should "
                f"not, with {min(leak / energy, 1):.0%} of the energy, so the answer may "
                "be far off. Pass robust=True (--robust) or name no method; or else refine the mesh"
            )
        jumps = self.equations.jump_energy(x)
        return jumps / energy if jumps > 0 else 0.0

    def _energy(self, values: Array, pressure: Array, moments: Array, lacking: Array) -> float:
        """With a floor for a body at rest. Warns if rounding may have spoilt it."""
        equations, operator = self.equations, self.equations.operator
        free = values[equations.space.is_free]
        rounding = np.finfo(float).eps * weighted_square(free, operator.diagonal[: len(free)])
        work = abs(dot(values.ravel(), (moments + lacking).ravel()))
        if not equations.space.data.any() and 0 < _SPOILT * work < rounding:
            warn(
                f"rounding may have changed this solution by {min(rounding / work, 1):.0%}: "
                "look for very slender parts, flat cells or extreme contrasts"
            )
        rest = 1e-12 * weighted_square(pressure, operator.diagonal[len(free) :]) + 1e3 * rounding
        return work + rest

    def solve(self, options: Options, source: Any = None) -> MixedOutcome:
        equations, problem, domain = self.equations, self.problem, self.domain
        timings, moments = dict(self._timings), self._moments
        if source is not None:
            with timed(timings := dict.fromkeys(timings, 0.0), "assembly"):
                moments = self._all_moments(self.body.vector("force", source))
                problem = dataclasses.replace(problem, force=source)
        load = equations.load(moments)
        x, progress, description = self.unknowns_for(load, True, options, timings)
        with timed(timings, "solve"):
            self._balance(x, moments)
            values, pressure = self._fields(x)
            field = VectorFunction(domain, equations.space.scalar, values)
            mixed = NodalFunction(domain, equations.pressures, pressure)
            stress = Stress(field, mixed, self.body.material)
            lacking = equations.lacking(values, pressure, moments)
            reactions = Reactions(self.body, equations.space, stress, lacking, equations.pulls(x))
            share = self.judged_share(x, load, self._energy(values, pressure, moments, lacking))
        info = SolveInfo(
            **reported(progress),
            unknowns=self.unknowns,
            timings=timings,
            stabilisation_share=share,
            preconditioner=description,
        )
        functions = field, equations.broken(x) or field
        return MixedOutcome(
            self.body, problem, self.method, functions, mixed, stress, reactions, info
        )

    def describe(self) -> list[str]:
        space, saddle = self.equations.space, self.equations.operator.saddle
        return [
            f"nodes     {space.size:,} values free, {space.is_free.size - space.size:,} held, and "
            f"{saddle.schur.shape[0]:,} pressures",
            f"matrix    symmetric and indefinite, with {saddle.stiffness.nnz:,} entries in K",
        ]
