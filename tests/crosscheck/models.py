"""Each equation's problem in a frame, and what a user reads off its solution.

Readings are in the units of the unchanged frame. Those of one name are judged by one scale.
"""

import numpy as np

import rfem_fast as rf
from rfem_fast.mesh.mesh import domain_of

STEPS = 4


def _area(mesh, name):
    corners = mesh.points[mesh.facets[mesh.boundaries[name]]]
    spans = corners[:, 1:] - corners[:, :1]
    if mesh.dimension == 2:
        return np.linalg.norm(spans, axis=2).sum()
    return np.linalg.norm(np.cross(spans[:, 0], spans[:, 1]), axis=1).sum() / 2


class Scalar:
    """`level` is the size of the unchanged solution, to which the offset is relative."""

    references, reads_crossing = (rf.FEM(1), rf.FEM(2)), True

    def __init__(self, frame, level=0.0):
        self.frame, self.case, self.offset = frame, frame.case, frame.case.offset * level
        case, width = self.case, frame.extent[0]
        self.has_flow = case.equation == "transport"
        self.iterative = "gmres" if self.has_flow else "cg"
        self.duration = 0.1 * width**2 / (1 + self.has_flow * case.extra)
        self.source = (case.conditions in ("heated", "reacting", "insulated")) / width**2
        self.reaction = (case.conditions == "reacting") * 10 / width**2

    def _value(self, u):
        return self.frame.amount * (u + self.offset)

    def _diffusion(self, strength):
        frame, case = self.frame, self.case
        axes = np.ones(case.dimension)
        axes[-1] = 1 if self.has_flow else case.extra
        tensor = strength * frame.turn * axes @ frame.turn.T
        tensor = (tensor + tensor.T) / 2
        if case.driver != "nonlinear":
            return tensor if axes[-1] != 1 else strength
        return lambda x, u: tensor[..., None] * (2 + np.tanh(u / frame.amount - self.offset))

    def problem(self):
        frame, case, width = self.frame, self.case, self.frame.extent[0]
        rate, film = frame.material / frame.length**2, frame.material / frame.length / width
        low, high = self._value(0.0), self._value(1.0)
        data = {
            "across": {"dirichlet": {"left": low, "right": high}},
            "flux": {"dirichlet": {"left": low}, "neumann": {"right": film * frame.amount}},
            "films": {
                "robin": {"left": rf.cooling(film, low), "right": rf.cooling(9 * film, high)}
            },
            "insulated": {},
        }.get(case.conditions, {"dirichlet": {"left": low}})
        if case.conditions == "insulated" and case.driver in ("solve", "nonlinear", "adapt"):
            data = {"neumann": {"right": -film * frame.amount}, "mean": low}
        if self.has_flow:
            data["velocity"] = film * case.extra * frame.turn[:, 0]
        if case.option in ("contact", "parts"):
            pair = ("a_right", "b_left") if case.option == "parts" else ("rest", "other")
            data["contact"] = {pair: film * case.strength * min(1, case.contrast)}
        if case.option == "foil":
            data["neumann"] = {"seam": film * frame.amount}
        return rf.Problem(
            frame.by_material(self._diffusion),
            rate * (frame.amount * self.source + self.reaction * low),
            reaction=rate * self.reaction,
            capacity=rate * frame.time,
            **{"dirichlet": {}} | data,
        )

    def run(self, method, solver, **options):
        frame, driver = self.frame, self.case.driver
        mesh, problem = frame.mesh, self.problem()
        if driver == "modes":
            return rf.eigenmodes(mesh, problem, 3, method)
        if driver == "evolve":
            end = self.duration * frame.time
            options |= {"step": end / STEPS, "solver": solver}
            return next(rf.evolve(mesh, problem, self._value(0.0), [end], method, **options))
        return rf.solve(mesh, problem, method, solver=solver, **options)

    def read(self, solution):
        frame, case = self.frame, self.case
        if case.driver == "modes":
            return {"values": solution.values * frame.time}
        # With a flow, only the broken solution compares with dG's, which need not meet the data.
        parts = {"u": solution.broken if self.has_flow else solution.recovered}
        parts[f"recovered by {solution.method}"] = solution.recovered
        found = {
            name: np.append(
                part(frame.probes) / frame.amount - self.offset, case.conditions == "across"
            )
            for name, part in parts.items()
        }
        if case.conditions != "insulated":
            fluxes = [solution.flux(side) / frame.force for side in ("left", "right")]
            found["fluxes"] = np.array([*fluxes, self.source * frame.extent.prod()])
        if case.option == "contact" and self.reads_crossing:
            crossing = solution.flux_between("rest", "other") / frame.force
            found["crossing"] = np.append(
                found.get("fluxes", frame.extent.prod() * self.source), crossing
            )
        if case.driver == "adapt" and solution.method.__class__ is rf.RFEM:
            square = rf.estimate(solution).total ** 2 / frame.force / frame.amount
            energy = np.abs(found["u"]).max() * np.abs(found.get("fluxes", 0.0)).max()
            found["estimate"] = np.array([square, 1e-2 * energy])
        return found

    def balances(self, solution):
        """Lists of terms that sum to zero, in the unchanged frame."""
        case, volume = self.case, self.frame.extent.prod()
        if case.driver == "evolve" and case.conditions == "insulated":
            yield "heat", [solution.recovered.integral(), -self.source * volume * self.duration]
        if case.driver == "adapt":
            *_, solution = rf.adapt(
                solution.mesh, solution.problem, max_cells=2 * len(solution.mesh.cells)
            )
        if case.driver not in ("evolve", "modes"):
            sides = [it for it in solution.mesh.boundaries if it != "seam"]
            terms = [*map(solution.flux, sides), self.source * volume]
            if case.option == "foil":
                terms.append(_area(solution.mesh, "seam") / self.frame.extent[0])
            terms += [-solution.advected(side) for side in sides if self.has_flow]
            stored = solution.broken if self.has_flow else solution.recovered
            yield "fluxes", [*terms, -self.reaction * stored.integral()]


class Vector:
    """The offset is a rigid motion."""

    iterative, references = "gmres", (rf.FEM(2), None)

    def __init__(self, frame, level=0.0):
        self.frame, self.case = frame, (case := frame.case)
        # The rounding of turned data is a real load on a stiff part.
        self.offset = level * min(case.offset, 1e8 / case.spread / case.aspect**2)
        self.across, self.along = np.eye(case.dimension)[[1, 0]]
        self.stress = frame.material * frame.amount / frame.length

    def rigid(self, x):
        """In the unchanged frame."""
        x = self.frame.back(x) / self.frame.extent.max()
        return self.offset * (1 + np.array([x[1], -x[0], *0 * x[2:]]))

    def held(self, value):
        frame = self.frame
        return lambda x: frame.amount * frame.turn @ (self.rigid(x) + np.reshape(value, (-1, 1)))

    def read(self, solution):
        frame = self.frame
        if self.case.driver == "modes":
            return {"values": solution.values * frame.time**2}
        u = frame.turn.T @ solution.recovered(frame.probes) / frame.amount - self.rigid(
            frame.probes
        )
        found = {"u": u, "von Mises": solution.von_mises(frame.probes) / self.stress}
        if self.case.equation == "elasticity":
            forces = [solution.reaction(side) for side in ("left", "right")]
            found["reactions"] = forces @ frame.turn / frame.force
        return found

    def balances(self, solution):
        # In a closed box the momentum cannot change.
        if self.case.option == "inertia":  # Only a flow with no divergence at all conserves it.
            return
        if self.case.driver == "solve" or self.case.conditions in ("lid", "stirred"):
            sides = np.array([solution.reaction(side) for side in solution.mesh.boundaries])
            along_axis = self.case.option == "ring"  # Hoop stresses bear the radial forces.
            yield "forces", np.array([*sides, self.total_force()])[:, int(along_axis) :]

    def run(self, method, solver, **options):
        if self.case.driver == "modes":
            count = 2 + 3 * (self.case.dimension - 1) * (
                self.case.conditions in ("pulled", "pressed")
            )
            return rf.eigenmodes(self.frame.mesh, self.problem(), count, method)
        return rf.solve(self.frame.mesh, self.problem(), method, solver=solver, **options)


class Solid(Vector):
    def total_force(self):
        extent, option = self.frame.extent, self.case.option
        weight = extent.prod() * (np.pi * extent[0] if option == "ring" else 1)
        return (option == "point load") * self.along - self.across * weight * (
            self.case.conditions == "hanging"
        )

    def _options(self):
        frame, strain = self.frame, self.frame.amount / self.frame.length
        place = frame.forth(0.6 * frame.extent[:, None])[:, 0]
        return {
            "thermal": {
                "expansion": {"rest": 1e-3 * strain, "other": 3e-3 * strain},
                "temperature": lambda x: 1e3 * (1 + frame.box(x)[0] * frame.box(x)[1]),
            },
            "rollers": {"rollers": "bottom"},
            "parts": {"bonded": [("a_right", "b_left")]},
            "point load": {"point_loads": {tuple(place): frame.force * frame.turn[:, 0]}},
            "ring": {"axisymmetric": True},
        }.get(self.case.option, {})

    def problem(self):
        frame, case, turn = self.frame, self.case, self.frame.turn
        data = {
            "hanging": {"force": -self.stress / frame.length * turn @ self.across},
            "pulled": {"traction": {"right": self.stress * turn @ (self.along + self.across)}},
            "pressed": {"pressure": {"top": self.stress}},
        }.get(case.conditions, {})
        held = {"right" if case.option == "ring" else "left": self.held(0 * self.along)}
        if case.conditions == "moved":
            held["right"] = self.held(self.across)
        return rf.Elasticity(
            frame.by_material(float),
            case.extra,
            displacement={} if case.driver == "modes" and data.keys() - {"force"} else held,
            density=frame.material * (frame.time / frame.length) ** 2,
            **data | self._options(),
        )

    def balances(self, solution):
        yield from super().balances(solution)
        if (
            self.case.driver == "solve"
            and self.case.conditions == "moved"
            and self.case.spread < 1e6
            and not self.case.option
        ):
            yield "energy", [_strain_work(solution), -solution.reaction("right") @ self.across]


def _strain_work(solution):
    """∫ σ : ∇u, by a rule of degree 2."""
    corners, dimension = solution.mesh.points[solution.mesh.cells], solution.mesh.dimension
    near = 1 / 6 if dimension == 2 else (5 - 5**0.5) / 20
    shares = near + (1 - (dimension + 1) * near) * np.eye(dimension + 1)
    x = np.einsum("qk,nkd->dnq", shares, corners)
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / (2 if dimension == 2 else 6)
    work = np.einsum("ijnq,ijnq->n", solution.stress(x), solution.recovered.gradient(x))
    return sizes @ work / (dimension + 1)


class Flow(Vector):
    """The changed frame adds the gradient of a potential, and its pressure on the open sides."""

    def __init__(self, frame, level=0.0):
        super().__init__(frame, level)
        weakest = min(1, self.case.contrast) * level / frame.extent.max()
        self._height = weakest * min(
            self.case.gradient, 1e9 / (1 + self.case.shift) / self.case.aspect
        )
        if self.case.conditions == "stirred":
            self.references = rf.FEM(2), "refined"

    def _potential(self, x):
        x = self.frame.box(x)
        return self._height * (x[0] * x[1] + np.tanh(4 * x[1] - 2))

    def _force(self, x):
        frame, force = self.frame, np.zeros_like(x)
        x = frame.box(x)
        force[:2] = x[1], x[0] + 4 / np.cosh(4 * x[1] - 2) ** 2
        force *= self._height / frame.extent[:, None]
        force[0] += (self.case.conditions == "stirred") * x[1]
        return self.stress / frame.length * frame.turn @ force

    def total_force(self):
        return self.along * self.frame.extent.prod() / 2 * (self.case.conditions == "stirred")

    def problem(self):
        frame, conditions = self.frame, self.case.conditions
        held, open_sides = (
            dict.fromkeys(domain_of(frame.mesh).boundaries, self.held(0 * self.along)),
            {},
        )
        if conditions == "lid":
            # It is at rest at its rim, so that turning the frame cannot change which side counts.
            def lid(x):
                speeds = np.delete(frame.box(x) * (1 - frame.box(x)), 1, axis=0).prod(axis=0)
                return held["left"](x) + frame.amount * frame.turn[:, :1] * speeds

            held["top"] = lid
        if conditions == "channel":
            del held["left"], held["right"]
            push = self.stress * frame.turn[:, :1]
            open_sides["left"] = lambda x: push * (1 + self._potential(x))
            open_sides["right"] = lambda x: -push * self._potential(x)
        density = frame.material * frame.time / frame.length**2
        viscosity = frame.by_material(float)
        data = {"velocity": held, "traction": open_sides, "force": self._force}
        if self.case.option == "slip":
            data["slip"] = [side for side in held if side not in ("left", "top")]
            data["velocity"] = {side: held[side] for side in held if side in ("left", "top")}
        if self.case.option != "inertia":
            return rf.Stokes(viscosity, density=density, **data)
        least, narrowest = min(1, self.case.contrast), frame.extent[1:].min()
        speed = 0.25 if conditions == "lid" else narrowest**2 / 8 / least
        speed /= frame.extent[0] if conditions == "channel" else 1
        density *= self.case.strength * least / speed / frame.extent.max()
        return rf.NavierStokes(viscosity, density, **data)

    def run(self, method, solver, **options):
        if self.case.driver != "evolve":
            return super().run(method, solver, **options)
        frame, rest = self.frame, self.held(0 * self.along)
        end = 0.1 * frame.extent.min() ** 2 * frame.time
        # Only the default parts the steps that a sudden start outruns.
        options |= {
            "step": end / STEPS / (8 if self.case.option == "inertia" else 1),
            "solver": solver,
        }
        return next(rf.evolve(frame.mesh, self.problem(), rest, [end], method, **options))


class Slab:
    iterative, references = "cg", (rf.FEM(3), None)

    def __init__(self, frame, level=0.0):
        self.frame, self.case = frame, frame.case

    def run(self, method, solver, **options):
        frame, sides = self.frame, ["left", "right", "bottom", "top"]
        held = {"jutting": {"clamped": "left"}}.get(self.case.conditions) or {
            self.case.conditions: sides
        }
        rate = frame.material / frame.length**4
        plate = rf.Plate(
            frame.by_material(float), 0.3, rate * frame.amount, density=rate * frame.time**2, **held
        )
        if self.case.driver == "modes":
            return rf.eigenmodes(frame.mesh, plate, 2, method)
        return rf.solve(frame.mesh, plate, method, solver=solver, **options)

    def read(self, solution):
        frame = self.frame
        if self.case.driver == "modes":
            return {"values": solution.values * frame.time**2}
        forces = np.array([solution.reaction("left"), solution.reaction()]) * frame.length**2
        return {
            "u": solution.recovered(frame.probes) / frame.amount,
            "reactions": forces / frame.force,
        }

    def balances(self, solution):
        if self.case.driver == "solve":
            yield "forces", [solution.reaction(), self.frame.extent.prod()]


MODELS = {
    "diffusion": Scalar,
    "transport": Scalar,
    "elasticity": Solid,
    "stokes": Flow,
    "plate": Slab,
}
