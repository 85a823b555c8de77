"""The recovery by the interpolation of Scott and Zhang (1990)."""

import numpy as np

from ...._kernels import Array
from ....forms.penalty import diffusion_sizes
from ....physics.component import Component
from ....spaces.constraints import Constraints
from ....spaces.space import Space
from .average import Recovery, mean_recovery


def scott_zhang(
    broken: Space, target: Constraints, component: Component, cell_weights: Array | None
) -> Recovery:
    """Each node takes the moment of one cell's trace against its dual basis function.

    The trace is a polynomial of the recovered degree, so that moment is the cell's value at the
    node. The cell is the best conductor there; of equal ones, the first in the user's order.
    So `cell_weights` would change nothing.
    """
    topology, cell_nodes = broken.topology, target.space.cell_nodes
    strengths = diffusion_sizes(component.domain, component.diffusion)
    rank = np.empty(len(cell_nodes))
    rank[np.lexsort((topology.user_cells, -strengths))] = np.arange(len(rank))
    best = np.full(target.space.size, np.inf)
    np.minimum.at(best, cell_nodes.ravel(), rank.repeat(cell_nodes.shape[1]))
    return mean_recovery(broken, target, (best[cell_nodes] == rank[:, None]).astype(float))
