"""The system of a flow or an elastic body, which keeps its solvers from one load to the next."""

import contextlib
import dataclasses
import logging
import threading
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ConvergenceError, require_type, warn
from ..._kernels import Array, lazy
from ...forms.coefficients import Field
from ...mesh.mesh import Mesh, domain_of
from ...methods.method import Method
from ...methods.mixed.choice import (
    checked_method,
    equations_of,
    is_conforming,
    recovered_equations,
    vector_space,
)
from ...methods.mixed.conforming import MixedEquations, Solver
from ...methods.rfem.method import RFEM
from ...physics.mixed.body import BoundBody, require_simplices
from ...physics.mixed.freedom import freedom, require_way_out
from ...physics.mixed.reactions import Reactions
from ...physics.mixed.statements import Mixed, Stokes
from ...physics.mixed.stress import Stress, von_mises
from ...solvers.control import Progress
from ...solvers.load import Load, require_in_range
from ...spaces.nodal import NodalFunction
from ...spaces.quadrature.sampling import cell_rule
from ...spaces.space import BrokenSpace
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
# And if the robust form's stress misses the conforming one by this share of its peak.
_OUT_OF_REACH = 2e-2


class _Found(NamedTuple):
    """The unknowns, and the conforming solution if they were found from that."""

    x: Array
    conforming: Array | None
    progress: Progress
    preconditioner: str


class MixedSystem:
    """If it `vibrates`, a body may be free: K then holds `shift` times the mass.

    Users see the `equations`. Those that are `solved` have the same solution, less a rigid motion.
    """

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
            self._data, space = space.data, body.take_out_motion(space)
            self.shift = body.low_eigenvalue() if loose else 0.0
            self.solved = equations = equations_of(body, space, self.method, self.shift)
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
        self._copies_cells = isinstance(self.method, RFEM) and is_conforming(self.method)
        if self._copies_cells:
            self.unknowns += space.scalar.cell_nodes.size * self.domain.dimension - space.size
        self._solvers: dict[str, Solver] = {}

    def _all_moments(self, force: Field) -> Array:
        tractions = self.body.traction_moments(self.solved.space.scalar)
        return self.solved.body_moments(force) + tractions

    @lazy
    def equations(self) -> MixedEquations:
        if isinstance(self.method, RFEM) and self._copies_cells:
            return recovered_equations(self.body, self.solved.space, self.method, self.shift)
        return self.solved

    def rhs(self) -> Array:
        equations, motion = self.equations, self.body.motion
        rhs = equations.rhs(equations.load(self._moments))
        return rhs if motion is None else rhs + equations.apply(equations.unknowns_of(motion))

    def precondition(self, residual: Array) -> Array:
        raise ValueError("the preconditioner of a system with a pressure is not available alone")

    def unknowns_for(
        self, load: Array, moments: Array | None, options: Options, timings: dict[str, float]
    ) -> _Found:
        """For a load on the nodes. Held values count if there are the `moments` of its forces."""
        force_sizes = None
        if moments is not None and self.solved.space.data.any():
            force_sizes = partial(self.solved.force_sizes, moments)

        def attempt(name: str, limit: int) -> _Found:
            progress = Progress(name.replace("auto", "gmres"), tol, limit, quiet=quiet)
            with timed(timings, "setup"):
                if name not in self._solvers:
                    _log.info("setting up the solver for %s unknowns", f"{self.unknowns:,}")
                    self._solvers[name] = self.solved.solver(name)
            solver = self._solvers[name]
            before = solver.inner.cycles
            with timed(timings, "solve"):
                x, conforming = solver.solve(load, force_sizes, progress)
            progress.cycles = solver.inner.cycles - before
            return _Found(x, conforming, progress, f"{solver.inner}{solver.description}")

        name, tol, limit, quiet = options
        if name == "cg":
            raise ValueError(
                'a pressure makes the system indefinite: use "auto", "gmres" or "direct"'
            )
        require_in_range(Load(load, load[:0], load[:0], 0.0), self.domain.ranks)
        small = self.solved.nodes <= _LARGEST_FALLBACK[self.domain.dimension]
        with self._in_use:
            if limit:
                return attempt(name.replace("auto", "gmres"), limit)
            if name != "auto" or not small:
                return attempt(name, _MOST_ITERATIONS)
            if "direct" not in self._solvers:
                with contextlib.suppress(ConvergenceError):
                    return attempt("auto", _BEFORE_FALLBACK)
            return attempt("direct", _MOST_ITERATIONS)

    def _solve_less_static(
        self, moments: Array, options: Options, timings: dict[str, float]
    ) -> tuple[_Found, Array, Array | float]:
        """With the load vector that it answers, and the static pressure that balances the rest.

        If the rounding of a large pressure hides the flow, its forces go to the load once, and the
        solve starts again.
        """
        equations, split = self.solved, self.solved.space.size
        found = self.unknowns_for(equations.load(moments), moments, options, timings)
        if not (self.body.material.compliance.is_zero and equations.solves_for_pressure):
            return found, moments, 0.0
        static = self._fields(found.x)[1]
        hidden = found.progress.floor(weighted_square(static, equations.operator.diagonal[split:]))
        if not 2 * hidden > found.progress.reference:
            return found, moments, 0.0
        moments = moments - equations.pressure_forces(static)
        again = self.unknowns_for(equations.load(moments), moments, options, timings)
        again.progress.iterations += found.progress.iterations
        again.progress.cycles += found.progress.cycles
        again.progress.residuals[:0] = found.progress.residuals[:-1]
        return again, moments, static

    def _stress(self, values: Array, pressure: Array) -> Stress:
        field = VectorFunction(self.domain, self.solved.space.scalar, values)
        mixed = NodalFunction(self.domain, self.solved.pressures, pressure)
        return Stress(field, mixed, self.body.material)

    def warn_if_out_of_reach(self, found: _Found) -> None:
        """The robust form all but equals the conforming solution, unless E cannot reach that."""
        if found.conforming is None or not getattr(self.method, "robust", False):
            return
        space, rule = self.solved.space, cell_rule(self.domain.topology, 2)
        nodal = self.solved.recovered(found.x)
        if not (nodal[: space.size] - found.conforming[: space.size]).any():
            return
        ours, theirs = (
            rule.collect(self._stress(space.expanded(it[: space.size]), it[space.size :]))
            for it in (nodal, found.conforming)
        )
        miss, size = von_mises(ours - theirs).max(), von_mises(theirs).max()
        if miss > _OUT_OF_REACH * size + found.progress.tol**0.5 * np.abs(theirs).max():
            warn(
                f"the stress of {self.method!r} is up to {min(miss / size, 1):.0%} of its peak "
                "from that of conforming elements: on a part that is free, or far stiffer than "
                "its neighbours, linear cells cannot recover every quadratic. Name no method"
            )

    def _fields(self, x: Array) -> tuple[Array, Array]:
        """All values of the vector field, and the pressures."""
        equations = self.solved
        free, pressure = np.split(equations.recovered(x).copy(), [equations.space.size])
        if self.body.material.compliance.is_zero:
            volumes = equations.volumes
            pressure -= equations.operator.saddle.levels(volumes * pressure, volumes)
        return equations.space.expanded(free), pressure

    def _balance(self, x: Array, moments: Array) -> None:
        """The Galerkin correction along the shifts makes the reactions sum to the loads."""
        equations, places = self.solved, self.solved.component_places()
        misses = (moments + equations.nodal_reactions(*self._fields(x), moments)).sum(axis=0)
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
        if (leak := self.solved.leak_energy(x, load)) > _LEAKY * energy:
            warn(
                f"the recovered pressure of {self.method!r} lets the volume change where it should "
                f"not, with {min(leak / energy, 1):.0%} of the energy, so the answer may "
                "be far off. Pass robust=True (--robust) or name no method; or else refine the mesh"
            )
        jumps = self.solved.jump_energy(x)
        return jumps / energy if jumps > 0 else 0.0

    def _energy(
        self, values: Array, pressure: Array, moments: Array, nodal_reactions: Array
    ) -> float:
        """With a floor for a body at rest. Warns if rounding may have spoilt it."""
        equations, operator = self.solved, self.solved.operator
        free = values[equations.space.is_free]
        rounding = np.finfo(float).eps * weighted_square(free, operator.diagonal[: len(free)])
        work = abs(dot(values.ravel(), (moments + nodal_reactions).ravel()))
        if 0 < _SPOILT * work < rounding:
            warn(
                f"rounding may have changed this solution by {min(rounding / work, 1):.0%}: "
                "look for very slender parts, flat cells or extreme contrasts"
            )
        rest = 1e-12 * weighted_square(pressure, operator.diagonal[len(free) :]) + 1e3 * rounding
        return work + rest

    def solve(self, options: Options, source: Any = None) -> MixedOutcome:
        equations, problem, domain = self.solved, self.problem, self.domain
        timings, moments = dict(self._timings), self._moments
        if source is not None:
            with timed(timings := dict.fromkeys(timings, 0.0), "assembly"):
                moments = self._all_moments(self.body.vector("force", source))
                problem = dataclasses.replace(problem, force=source)
        found, moments, static = self._solve_less_static(moments, options, timings)
        x, _, progress, description = found
        with timed(timings, "solve"):
            self.warn_if_out_of_reach(found)
            self._balance(x, moments)
            values, pressure = self._fields(x)
            mixed = NodalFunction(domain, equations.pressures, pressure + static)
            stress = self._stress(values, mixed.values)
            nodal_reactions = equations.nodal_reactions(values, pressure, moments)
            reactions = Reactions(
                self.body, equations.space, stress, nodal_reactions, equations.pulls(x)
            )
            energy = self._energy(values, mixed.values, moments, nodal_reactions)
            share = self.judged_share(x, equations.load(moments), energy)
        info = SolveInfo(
            **reported(progress),
            unknowns=self.unknowns,
            timings=timings,
            stabilisation_share=share,
            preconditioner=description,
        )
        functions = self._functions(x, values)
        return MixedOutcome(
            self.body, problem, self.method, functions, mixed, stress, reactions, info
        )

    def _functions(self, x: Array, values: Array) -> tuple[VectorFunction, VectorFunction]:
        """The recovered and the broken one, with their rigid motion."""
        space, broken = self.solved.space, self.solved.broken(x)
        if (motion := self.body.motion) is not None:
            values = np.where(space.is_free, values + motion.in_space(space.scalar), self._data)
            if broken is not None:
                broken.values += motion.in_space(broken.space)
        field = VectorFunction(self.domain, space.scalar, values)
        if self._copies_cells:
            copies = values[space.scalar.cell_nodes.ravel()]
            broken = VectorFunction(self.domain, BrokenSpace(self.domain.topology, 2), copies)
        return field, broken or field

    def describe(self) -> list[str]:
        space, saddle = self.solved.space, self.solved.operator.saddle
        return [
            f"nodes     {space.size:,} values free, {space.is_free.size - space.size:,} held, and "
            f"{saddle.schur.shape[0]:,} pressures",
            f"matrix    symmetric and indefinite, with {saddle.stiffness.nnz:,} entries in K",
        ]
