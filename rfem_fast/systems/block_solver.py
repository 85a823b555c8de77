"""The solvers of a block system."""

from scipy.sparse import csr_array

from ..drivers.linear import LinearSolver, Solver
from ..methods.blocks import BlockEquations, RecoveredBlocks
from ..solvers.blocks.conforming import BlockJacobi, BlockSolver
from ..solvers.blocks.recovered import RecoveredBlockSolver
from ..spaces.transfer import linear_injection


class BlockLinearSolver(LinearSolver):
    """GMRES, with multigrid or with factors. R-FEM adds its lifts around either."""

    equations: BlockEquations

    def chosen(self, name: str) -> str:
        if name == "cg":
            raise ValueError('this system may be indefinite: use "auto", "gmres" or "direct"')
        return name.replace("auto", "gmres")

    def factorised_size(self) -> float:
        return self.equations.node_layout.count(self.equations.space.size)

    def factorised_matrix(self) -> csr_array:
        return self.equations.stiffness_matrix()

    def conforming(self, name: str) -> BlockSolver:
        space = self.equations.space
        firsts = (linear_injection(it) for own in space.fields.values() for it in own.components)
        places = (it for field in space.fields for it in space.places(field))
        components = [] if name == "direct" else list(zip(places, firsts, strict=True))
        return BlockJacobi(self.equations.stiffness, components)

    def set_up(self, name: str) -> Solver:
        if not isinstance(own := self.equations, RecoveredBlocks):
            return self.conforming(name)
        return RecoveredBlockSolver(own.operator.maps, own.parts, own.spans, self.conforming(name))
