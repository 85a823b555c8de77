"""What the recovered preconditioner needs along interfaces between very different materials."""

import numpy as np
from scipy.sparse import csr_array

from ...._kernels import Array
from ....spaces.space import Space
from ....sparse.components import components
from ....sparse.numbering import inverse_permutation
from ....sparse.triplets import assemble_matrix

# The steps that such groups cost grow with the contrast, so a mild one is not worth the factors.
_HIGH_CONTRAST = 100.0


def interface_basis(broken: Space, strengths: Array) -> csr_array | None:
    """The groups of unknowns at an interface that large penalties tie together.

    Where a good conductor is thin or juts out, the cells around it can cancel the recovery of
    such a group, so it costs almost no energy. Without this the paper's 1→2 stalls in 3D.
    """
    topology = broken.topology
    if strengths.max() < _HIGH_CONTRAST * strengths.min():
        return None
    half_facets = np.array(
        [topology.interior_half_facets, topology.partners[topology.interior_half_facets]]
    )
    pairs = strengths[half_facets // topology.sides]
    steep = pairs.max(axis=0) >= _HIGH_CONTRAST * pairs.min(axis=0)
    if not steep.any():
        return None
    links = np.array([broken.facet_nodes(side) for side in half_facets])
    groups = components(
        broken.size, *links[:, pairs.max(axis=0) >= _HIGH_CONTRAST * pairs[:, steep].min()]
    )
    chosen = np.unique(groups[links[0, steep]])
    columns = inverse_permutation(chosen, groups.max() + 1)[groups].reshape(broken.cell_nodes.shape)
    identity = np.eye(len(broken.element))
    return assemble_matrix(
        broken.cell_nodes, columns, lambda _: identity, (broken.size, len(chosen))
    )
