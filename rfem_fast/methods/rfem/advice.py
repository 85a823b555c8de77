"""Which combinations of R-FEM's pieces are meaningless, and which cannot be trusted."""

from ...mesh.domain import Domain


def refuse_if_meaningless(
    recovery: object, stabilisation: object, basis: str, domain: Domain
) -> None:
    cell_type = domain.topology.cell_type
    if basis == "tensor" and (cell_type.is_simplex or domain.polytopes is not None):
        raise ValueError(
            f'basis="tensor" needs quadrilaterals or hexahedra, not {domain.describe()}'
        )
    contains_recovered = domain.polytopes is None and (cell_type.is_simplex or basis == "tensor")
    if stabilisation == "energy" and not contains_recovered:
        raise ValueError(
            'stabilisation="energy" needs triangles or tetrahedra, or boxes with basis="tensor", '
            f"not {domain.describe()}"
        )
    if recovery == "crouzeix-raviart" and not cell_type.is_simplex:
        raise ValueError(
            f"the Crouzeix–Raviart recovery needs triangles or tetrahedra, not {cell_type.plural}"
        )


def lost_convergence(
    broken: int, recovered: int, recovery: object, power: float, domain: Domain
) -> str | None:
    """Why the method cannot be trusted on this mesh, and what to use instead."""
    if broken < recovered and (
        domain.polytopes is not None or not domain.topology.cell_type.is_simplex
    ):
        return (
            "loses convergence on general boxes and polytopes, where the broken degree must equal "
            f"the recovered one. Use RFEM({recovered}, {recovered})"
        )
    if broken == 0 and recovered > 1:
        return (
            "does not converge in general: constants cannot be recovered into a degree above 1. "
            f"Use RFEM({recovered - 1}, {recovered})"
        )
    if broken == 0 and recovery == "crouzeix-raviart":
        return "does not converge on unstructured meshes. Use broken_degree=1 with this recovery"
    if broken < recovered and recovery == "scott-zhang":
        return (
            "loses an order, or for constants all convergence, because each node hears only one "
            'cell. Use recovery="average", or equal degrees'
        )
    if broken == 0 and power <= -1:
        return (
            "does not converge: with σ ~ 1/h, the jumps of constants never fade. "
            "Use the default penalty_power"
        )
    if broken < recovered and power < -1:
        return "loses order: so strong a penalty locks the jumps. Use the default penalty_power"
    return None
