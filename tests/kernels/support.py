import numpy as np

import rfem_fast as rf
from rfem_fast import kernels


def spaces_of(mesh, method):
    basis = "crouzeix-raviart" if method.recovery == "crouzeix-raviart" else "total"
    broken = kernels.Space(mesh, method.broken_degree, broken=True, basis=method.basis)
    return broken, kernels.Space(mesh, method.recovered_degree, basis=basis)


def from_kernels(mesh, method, diffusion=1.0, held=True):
    """E, K and S on the nodes that are not `held`, and the right-hand side of the source 1."""
    broken, conforming = spaces_of(mesh, method)
    free = np.setdiff1d(np.arange(conforming.size), conforming.boundary_dofs(held))
    recovery = kernels.transition(broken, conforming, method, diffusion=diffusion).tocsr()[free]
    stiffness = kernels.stiffness(conforming, diffusion).tocsr()[free][:, free]
    jumps = kernels.jumps(broken, kernels.penalty(mesh, method, diffusion), held).tocsr()
    return (recovery, stiffness, jumps), kernels.load(conforming, 1.0)[free] @ recovery


def matrices_of(system):
    return system.recovery, system.stiffness, system.stabilisation


def assert_same(found, expected, share=1e-12):
    assert found.shape == expected.shape
    miss, size = abs(found - expected).max(), abs(expected).max()
    assert miss <= share * size, f"off by {miss:.2g} of {size:.2g}"


def halves(x):
    return np.where(x[0] < 0.5, 1.0, 1e4)


ROBUST = rf.RFEM(0, 1, robust=True)
