"""What is a fluid's own: a robust load, closed domains, and pressures that bear a large load."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import warning_once
from ..._kernels import Array
from ...drivers.discrete import Step
from ...drivers.linear import Options
from ...drivers.vectors import Iterate, LoadVector
from ...forms.coefficients import Coefficient
from ...forms.penalty import diffusion_sizes
from ...forms.terms.circulation import RobustLoad, robust_traction
from ...methods.blocks import BlockEquations
from ...physics.mixed.freedom import require_way_out
from ...physics.mixed.statements import Stokes
from ...solvers.load import Guess, Load
from ...solvers.monitor import ROUNDING
from ..blocks import Forcing
from .choice import is_conforming
from .outcome import FlowOutcome
from .system import MixedSystem


@dataclass
class _Step(Step):
    """Its source is less the forces of the `static` values, which hold a pressure alone."""

    static: Array


class StokesSystem(MixedSystem, solves=Stokes):
    field_name, kind_of_outcome = "velocity", FlowOutcome
    # Kept only for a force that varies in time, since it holds a solver.
    _robust_load: RobustLoad | None = None
    # If so, later solves start from the `_static` pressure. Its rounding is then the same in all,
    # as the passes of a nonlinear iteration need it.
    keeps_static_pressure = False
    _static: Array | None = None

    @property
    def _is_robust(self) -> bool:
        """Whether loads are taken so that the gradient of any potential moves nothing."""
        is_robust = is_conforming(self.method) and getattr(self.method, "robust", False)
        return is_robust and self.domain.topology.cell_type.is_simplex

    def traction(self, space: Any, given: Coefficient) -> Coefficient:
        return robust_traction(space, given) if self._is_robust else given

    def forcing_vector(self, forcing: Forcing) -> Array:
        scalar, (_, force, half_facets, _) = self.field.scalar, forcing
        # The potential of a force that is constant on straight cells is one of the pressures.
        is_exact = force.is_zero or (scalar.topology.is_affine and not force.varies)
        if is_exact or half_facets is not None or not self._is_robust:
            return super().forcing_vector(forcing)
        load = self._robust_load or RobustLoad(
            scalar, diffusion_sizes(self.domain, self.body.material.shear)
        )
        self._robust_load = load if force.needs else None
        return load(force)

    def assemble(self, changed: set[str], around: Iterate | None, accuracy: float) -> None:
        super().assemble(changed, around, accuracy)
        closed, table = self.operator.saddle.closed, self.pressures.cell_nodes
        if "all" in changed:
            shares = self.domain.topology.volumes.repeat(table.shape[1])
            self._volumes = np.bincount(table.ravel(), shares) / table.shape[1]
        has_moved = any(changed & {"all", *it.dirichlet.needs} for it in self.body.components)
        if has_moved and self.ranks.any(count := closed.rows.shape[0]):
            labels = (np.arange(1.0, count + 1) @ closed.rows).astype(int)
            with warning_once(self.said):
                require_way_out(self.body, labels[table[:, 0]], closed.summed)

    def load_of(self, equations: BlockEquations, source: LoadVector) -> Load:
        """Without the swelling of a closed domain, which interpolating the data has left over."""
        load = super().load_of(equations, source)
        swelling = load.nodal[self.space.free_spans["p"]]
        swelling -= self._volumes * self.operator.saddle.closed.levels(swelling, self._volumes)
        return load

    def values(self, x: Array) -> Array:
        """The pressure in a closed domain has the mean zero."""
        pressure = (values := super().values(x))[self.space.spans["p"]]
        pressure -= self.operator.saddle.closed.levels(self._volumes * pressure, self._volumes)
        return values

    def iterate(self, step: Step) -> Iterate:
        iterate = super().iterate(step)
        return (
            iterate._replace(nodal=iterate.nodal + step.static)
            if isinstance(step, _Step)
            else iterate
        )

    def _solve_beside(
        self, static: Array | None, source: LoadVector, options: Options, guess: Guess | None
    ) -> Step:
        if static is None:
            return super().solve_for(source, options, guess)
        forces = self.equations.form(static)
        forces[self.space.spans["p"]] = 0
        if guess is not None:
            guess = guess._replace(conforming=guess.conforming - static[self.space.is_free])
        step = super().solve_for(source.plus(-1.0, LoadVector(forces)), options, guess)
        return _Step(**vars(step), static=static)

    def _square(self, values: Array) -> float:
        layout = self.space.free_layout
        return layout.square(layout.clear(values[self.space.is_free]), self.operator.diagonal)

    def solve_for(self, source: LoadVector, options: Options, guess: Guess | None = None) -> Step:
        """If the rounding of a large pressure hides the flow, its forces go to the load once."""
        step = self._solve_beside(self._static, source, options, guess)
        static, first = self.values(step.x), step.solved.monitor
        static[self.space.spans["u"]] = 0
        hidden = first.floor(self._square(static))
        if self.recovers_pressure or not 2 * hidden > first.reference:
            return step
        if self._static is not None:
            if hidden < first.floor(ROUNDING * self._square(self._static)):
                return step
            static += self._static
        self._static = static if self.keeps_static_pressure else None
        step = self._solve_beside(static, source, options, None)
        step.solved.monitor.iterations += first.iterations
        step.solved.monitor.cycles += first.cycles
        step.solved.monitor.residuals[:0] = first.residuals[:-1]
        return step
