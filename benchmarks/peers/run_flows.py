"""One contender on the steady flow past a cylinder of Schäfer and Turek, in 2D or 3D.

The arguments are its name, the number of rounds, and the stems of Netgen's files. The first mesh
warms it up. On each of the others it gets its best round, from its own mesh object to the solution.
NGSolve starts from the Stokes flow and stops at 1e-8 of the first residual; we keep our defaults.
"""

import itertools
import json
import sys
from functools import partial
from time import perf_counter

import numpy as np
from protocol import peak_memory

import rfem_fast as rf

VISCOSITY, HEIGHT, TOLERANCE = 1e-3, 0.41, 1e-8
# For each dimension: what turns a force into its coefficient, and the points of the pressure drop.
SCALES = {2: 2 / (0.2**2 * 0.1), 3: 2 / (0.2**2 * 0.1 * HEIGHT)}
# They lie just off the cylinder, or NGSolve may not find them.
PROBES = {2: [(0.15 - 1e-5, 0.2), (0.25 + 1e-5, 0.2)]}
PROBES[3] = [(x + 0.3, y, HEIGHT / 2) for x, y in PROBES[2]]


def inflow(across):
    speed = 0.3 if len(across) == 1 else 0.45
    for it in across:
        speed = speed * 4 * it * (HEIGHT - it) / HEIGHT**2
    return speed


def ours(path):
    dimension = (mesh := rf.read_mesh(f"{path}-curved.vol")).dimension
    held = {"inlet": (lambda x: inflow(x[1:]), *[0.0] * (dimension - 1)), "walls": 0, "cylinder": 0}

    def facts(solution):
        front, back = solution.pressure(np.transpose(PROBES[dimension]))
        unknowns = solution.recovered.values.size + solution.pressure.values.size
        return unknowns, -SCALES[dimension] * solution.reaction("cylinder"), front - back

    return lambda: rf.solve(mesh, rf.NavierStokes(VISCOSITY, velocity=held)), facts


def _gmres(space, matrix, inverse, residual, tol):
    """Preconditioned from the right, to minimise the residual that Newton's method sees."""
    import ngsolve as ng

    product = ng.Projector(space.FreeDofs(), True) @ matrix @ inverse
    identity = ng.IdentityMatrix(len(residual))
    solver = ng.krylovspace.GMRESSolver(mat=product, pre=identity, tol=tol, maxiter=300)
    solver.Solve(residual, found := residual.CreateVector())
    return (inverse * found).Evaluate()


def _inverse(matrix, free, kind):
    """PARDISO's defaults there, minimum degree and iterative refinement, are much slower."""
    flags = {"ordering": "metis", "refinement": 0} if kind == "pardiso" else {}
    return matrix.Inverse(free, inverse=kind, flags=flags)


def _factorising(kind, afresh=np.inf):
    """Factorise each Jacobian, or only the first `afresh`, whose last then preconditions GMRES."""

    def make(space, _):
        inverse, count = None, 0

        def solve(matrix, residual, tol):
            nonlocal inverse, count
            if (count := count + 1) > afresh:
                return _gmres(space, matrix, inverse, residual, tol)
            if inverse is None:
                inverse = _inverse(matrix, space.FreeDofs(), kind)
            else:
                inverse.Update()  # It keeps the ordering.
            return inverse * residual

        return solve

    return make


def _one_component(scalars, wind, exact):
    """A generator of solvers for its convection and diffusion: factors, or else two levels."""
    import ngsolve as ng

    (u, v), free = scalars.TnT(), scalars.FreeDofs()
    terms = VISCOSITY * ng.grad(u) * ng.grad(v) + wind * ng.grad(u) * v
    if not exact:  # Gauss–Seidel diverges without streamline diffusion.
        width = ng.specialcf.mesh_size / 2
        delay = 1 / (2 * ng.Norm(wind) / width + 12 * VISCOSITY / width**2)
        terms += delay * (wind * ng.grad(u)) * (wind * ng.grad(v))
    form, coarse = ng.BilinearForm(terms.Compile() * ng.dx), ng.BitArray(free)
    if not exact:  # Its basis is hierarchical, so the vertices' functions come first.
        coarse[scalars.mesh.nv :] = False
    for _ in range(3):  # The flow changes little after that.
        block = form.Assemble().mat
        inverse = _inverse(block, coarse, "pardiso" if exact else "umfpack")
        left = block.CreateColVector()
        smoother = block.CreateSmoother(free)

        def solve(rhs, x, block=block, inverse=inverse, left=left, smoother=smoother):
            if exact:
                x.data = inverse * rhs
                return
            smoother.Smooth(x, rhs)
            left.data = rhs - block * x
            x.data += inverse * left
            smoother.SmoothBack(x, rhs)

        yield solve
    yield from itertools.repeat(solve)


def _by_blocks(exact):
    """Triangular, with the pressure convection–diffusion block of Kay, Loghin and Wathen."""

    def make(space, wind):
        import ngsolve as ng

        mesh, (velocities, pressures) = space.mesh, space.components
        components = _one_component(scalars := velocities.components[0], wind, exact)
        (p, q), size, first = pressures.TnT(), scalars.ndof, velocities.ndof
        mass = ng.BilinearForm(p * q * ng.dx).Assemble().mat.Inverse(inverse="sparsecholesky")
        force = ng.BilinearForm(-p * ng.div(velocities.TestFunction()) * ng.dx).Assemble().mat
        carried = ng.BilinearForm((wind * ng.grad(p) * q).Compile() * ng.dx)
        carried += -wind * ng.specialcf.normal(mesh.dim) * p * q * ng.ds("inlet")
        laplacian = ng.BilinearForm(ng.grad(p) * ng.grad(q) * ng.dx).Assemble().mat
        inner = ~pressures.GetDofs(mesh.Boundaries("outlet"))
        laplacian, load = laplacian.Inverse(inner, "sparsecholesky"), force.CreateColVector()

        def solve(matrix, residual, tol):
            component = next(components)
            schur = VISCOSITY * mass + mass @ carried.Assemble().mat @ laplacian

            class Triangular(ng.BaseMatrix):
                def Shape(self):
                    return matrix.shape

                def CreateVector(self, _):
                    return matrix.CreateColVector()

                def Mult(self, rhs, x):
                    x[:] = 0
                    x[first:].data = -schur * rhs[first:]
                    load.data = rhs[:first] - force * x[first:]
                    for start in range(0, first, size):
                        component(load[start : start + size], x[start : start + size])

            return _gmres(space, matrix, Triangular(), residual, tol)

        return solve

    return make


def ngsolve(path, make_solver, order=2):
    """Taylor–Hood elements, with the vector Laplacian, which is the cheaper form."""
    import ngsolve as ng

    dimension = (mesh := ng.Mesh(f"{path}.vol")).dim
    mesh.Curve(order)

    def solve():
        with ng.TaskManager():
            velocities = ng.VectorH1(mesh, order=order, dirichlet="inlet|walls|cylinder")
            space = velocities * ng.H1(mesh, order=order - 1)
            (u, p), (v, q) = space.TnT()
            found = ng.GridFunction(space)
            wind = ng.GridFunction(velocities)
            stokes = VISCOSITY * ng.InnerProduct(ng.Grad(u), ng.Grad(v))
            stokes -= p * ng.div(v) + q * ng.div(u)
            inertia = (ng.Grad(u) * wind + ng.Grad(wind) * u) * v
            jacobian = ng.BilinearForm((stokes + inertia).Compile() * ng.dx)
            load = ng.LinearForm((ng.Grad(wind) * wind * v).Compile() * ng.dx)
            speed = inflow([ng.y, ng.z][: dimension - 1])
            inlet = ng.CF((speed, *[0] * (dimension - 1)))
            found.components[0].Set(inlet, definedon=mesh.Boundaries("inlet"))
            solver, free = make_solver(space, wind), ng.Projector(space.FreeDofs(), True)
            first = None
            for _ in range(20):
                matrix = jacobian.Assemble().mat
                forces = (load.Assemble().vec - matrix * found.vec).Evaluate()
                size = ng.Norm(residual := (free * forces).Evaluate())
                if size <= TOLERANCE * (first := first or size):
                    return found, forces
                aim = max(min(1e-2, size / first), TOLERANCE * first / size / 2)
                found.vec.data += solver(matrix, residual, aim)
                wind.vec.data = found.components[0].vec
        raise RuntimeError("Newton's method did not converge")

    def facts(result):
        found, forces = result
        test, coefficients = ng.GridFunction(found.space), []
        for axis in np.eye(dimension):
            test.components[0].Set(ng.CF(tuple(axis)), definedon=mesh.Boundaries("cylinder"))
            coefficients.append(SCALES[dimension] * ng.InnerProduct(forces, test.vec))
        front, back = (found.components[1](mesh(*it)) for it in PROBES[dimension])
        return found.space.ndof, coefficients, front - back

    return solve, facts


CONTENDERS = {
    "Default": ours,
    "UMFPACK": partial(ngsolve, make_solver=_factorising("umfpack")),
    "PARDISO": partial(ngsolve, make_solver=_factorising("pardiso")),
    "PARDISO twice, then GMRES": partial(ngsolve, make_solver=_factorising("pardiso", 2)),
    "PARDISO, at degree 3": partial(ngsolve, make_solver=_factorising("pardiso"), order=3),
    "Blocks, with two levels": partial(ngsolve, make_solver=_by_blocks(exact=False)),
    "Blocks, with PARDISO": partial(ngsolve, make_solver=_by_blocks(exact=True)),
}

if __name__ == "__main__":
    name, rounds, small, *paths = sys.argv[1:]
    CONTENDERS[name](small)[0]()
    runs = []
    for path in paths:
        (solve, facts), times = CONTENDERS[name](path), []
        for _ in range(int(rounds)):
            found, started = None, perf_counter()
            found = solve()
            times.append(perf_counter() - started)
        unknowns, forces, drop = facts(found)
        values = [*map(float, (*forces[:2], drop))]
        runs.append({"seconds": min(times), "unknowns": unknowns, "values": values})
    print(json.dumps({"runs": runs, "memory": peak_memory()}))
