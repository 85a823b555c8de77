"""Drawn problems with known answers, which every guaranteed bound and interval must hold."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import rfem_fast as rf
from tests.support import energy_error, rotation

METHODS = [
    *[None] * 3,
    *map(rf.FEM, (1, 2, 3, 4)),
    *(rf.RFEM(s - 1, s, robust=robust) for s in (1, 2, 3) for robust in (False, True)),
    rf.RFEM(0, 1, recovery="clement"),
    rf.RFEM(1, 1, recovery="scott-zhang"),
    rf.RFEM(1, 1, stabilisation="energy", dirichlet="weak", load="broken"),
]


@dataclass(frozen=True)
class Known:
    """u = offset + a product of waves, on a box whose half x > ½ is `contrast` times as strong.

    The first wave runs in the resistance ∫ dx / k, so the flux is continuous. k also grows like
    exp(`growth` x), and the other axes conduct `anisotropy` times as well.
    """

    cell: str
    size: int
    shaken: bool
    refinements: int
    stretch: tuple
    contrast: float
    growth: float
    anisotropy: float
    reaction: float
    waves: tuple
    phases: tuple
    conditions: tuple
    film: float
    offset: float
    radius: float
    turned: bool
    unit: float
    method: int
    tol: float
    seed: int


def draw_known(seed):
    random = np.random.default_rng([seed, 1])

    def pick(*options):
        return options[random.integers(len(options))]

    def power(low, high, otherwise=1.0):
        return pick(otherwise, float(f"{10 ** random.uniform(low, high):.2g}"))

    cell = pick("crisscross", "triangle", "tetra")
    dimension = 2 + (cell == "tetra")
    size = pick(1, 2, 2, 4) if dimension == 3 else pick(1, 2, 2, 4, 8, 16)
    waves = [pick(0.0, 1.0, 2.0, round(random.uniform(0, 5), 2)) for _ in range(dimension)]
    phases = [pick(0.0, 0.5) if it else 0.5 for it in waves]
    conditions = [pick("dirichlet", "neumann", "robin") for _ in range(2 * dimension)]
    conditions = pick(
        *[conditions] * 5, *([it] * len(conditions) for it in ("dirichlet", "neumann"))
    )
    if size > 1 and random.random() < 0.1:
        conditions[-2:], waves[-1] = ["periodic"] * 2, 2.0
    radius = power(-1, 1, 0.0) if dimension == 2 and random.random() < 0.3 else 0.0
    return Known(
        cell,
        size,
        "periodic" not in conditions and pick(False, True),
        0 if "periodic" in conditions else pick(0, 0, 2, 5),
        tuple(pick(1.0, power(0, 3)) for _ in range(dimension)),
        pick(1e-6, 1e6, power(-6, 6), 1.0) if size > 1 else 1.0,
        pick(0.0, 0.0, 0.5, 3.0),
        pick(1.0, power(-2, 2)),
        power(-3, 6, 0.0),
        tuple(waves),
        tuple(phases),
        tuple(conditions),
        power(-4, 6),
        power(0, 3, 0.0),
        radius,
        not radius and pick(False, True),
        power(-6, 6),
        int(random.integers(len(METHODS))),
        pick(1e-8, 1e-8, 1e-3, 0.1, 0.9),
        seed,
    )


class Exact:
    """Its functions take the coordinates b of the unit box."""

    def __init__(self, case):
        self.case, self.dimension = case, len(case.stretch)
        self.extent = case.unit * np.array(case.stretch)
        self.turn = rotation(self.dimension, case.seed) if case.turned else np.eye(self.dimension)
        self.origin = case.radius * self.extent * np.eye(self.dimension)[0]
        self.axes = np.append(1.0, [case.anisotropy] * (self.dimension - 1))

    def box(self, x):
        return ((x.T @ self.turn - self.origin) / self.extent).T

    def strength(self, b):
        return np.where(b[0] > 0.5, self.case.contrast, 1.0) * np.exp(self.case.growth * b[0])

    def resistance(self, along):
        def plain(x):
            return -np.expm1(-self.case.growth * x) / self.case.growth if self.case.growth else x

        beyond = plain(np.maximum(along, 0.5)) - plain(0.5)
        return plain(np.minimum(along, 0.5)) + beyond / self.case.contrast

    def parts(self, b):
        """u less the offset, its gradient along the box, and the rate of each wave."""
        rates = np.pi * np.array(self.case.waves)[:, None] * np.ones_like(b)
        rates[0] /= self.resistance(1.0)
        angles = rates * [self.resistance(b[0]), *b[1:]] + np.pi * np.c_[list(self.case.phases)]
        rates[0] /= self.strength(b)
        rates /= self.extent[:, None]
        sines = np.sin(angles)
        others = [np.delete(sines, axis, 0).prod(axis=0) for axis in range(len(b))]
        return sines.prod(axis=0), rates * np.cos(angles) * others, rates

    def u(self, b):
        return self.case.offset + self.parts(b)[0]

    def flux(self, b):
        return self.strength(b) * self.axes[:, None] * self.parts(b)[1]

    def reaction(self, b):
        return self.case.reaction / self.extent.max() ** 2 * (1 + self.case.growth * b[1] ** 2)

    def weight(self, b):
        return 2 * np.pi * self.extent[0] * (self.case.radius + b[0]) if self.case.radius else 1.0

    def source(self, b):
        waves, _, rates = self.parts(b)
        made = self.strength(b) * (self.axes @ rates**2) * waves + self.reaction(b) * self.u(b)
        return made - 2 * np.pi * self.flux(b)[0] / self.weight(b) if self.case.radius else made

    def transfer(self, b):
        return self.case.film / self.extent.max() * (1 + self.case.growth * b.sum(axis=0))

    def integral(self, function, side=None, halves=(0, 1)):
        """Over a side, or these halves of the box, by Gauss's rule on each half."""
        points, weights = np.polynomial.legendre.leggauss(24)
        plain = (points + 1) / 2, weights / 2
        rules = [(np.add.outer(halves, plain[0]).ravel() / 2, np.tile(plain[1], len(halves)) / 2)]
        rules = [(x, w * it) for (x, w), it in zip(rules + [plain] * 2, self.extent, strict=False)]
        if side is not None:
            rules[side // 2] = np.array([side % 2.0]), np.ones(1)
        b, w = (
            np.reshape(np.meshgrid(*it), (self.dimension, -1)) for it in zip(*rules, strict=True)
        )
        return float(np.sum(function(b) * self.weight(b) * w.prod(axis=0)))

    def entering(self, side):
        return lambda b: (2 * (side % 2) - 1) * self.flux(b)[side // 2]

    @cached_property
    def mesh(self):
        case, random = self.case, np.random.default_rng(self.case.seed)
        plain = (rf.unit_cube if self.dimension == 3 else rf.unit_square)(case.size, case.cell)
        b, order = plain.points, random.permutation(len(plain.points))
        is_loose = (b > 0) & (b < 1)
        is_loose[:, 0] &= b[:, 0] != 0.5
        b = b + case.shaken * is_loose * random.uniform(-0.12, 0.12, b.shape) / case.size
        new, is_other = np.argsort(order), b[plain.cells, 0].mean(axis=1) > 0.5
        mesh = rf.Mesh(
            ((b * self.extent + self.origin) @ self.turn.T)[order],
            random.permuted(new[plain.cells], axis=1),
            boundaries={name: new[plain.facets[own]] for name, own in plain.boundaries.items()},
            subdomains={"other": is_other, "rest": ~is_other}
            if case.size > 1
            else {"all": True | is_other},
        )
        for _ in range(case.refinements):
            mesh = mesh.refined([random.integers(len(mesh.cells))])
        return mesh

    def given(self, function):
        return lambda x: function(self.box(x))

    def diffusion(self):
        case, tensor = self.case, self.turn * self.axes @ self.turn.T
        tensor = (tensor + tensor.T) / 2 if case.anisotropy != 1 else np.float64(1)
        if case.growth:
            return self.given(lambda b: np.multiply.outer(tensor, self.strength(b)))
        return {"rest": tensor, "other": case.contrast * tensor} if case.size > 1 else tensor

    @cached_property
    def problem(self):
        case, tables = self.case, {"dirichlet": {}, "neumann": {}, "robin": {}, "periodic": {}}
        for side, (name, kind) in enumerate(
            zip(self.mesh.boundaries, case.conditions, strict=True)
        ):
            entering = self.entering(side)
            film = self.given(lambda b, q=entering: q(b) + self.transfer(b) * self.u(b))
            data = {"neumann": self.given(entering), "robin": (self.given(self.transfer), film)}
            tables[kind][name] = data.get(kind, self.given(self.u))
        floats = not (tables["dirichlet"] or tables["robin"] or case.reaction)
        return rf.Problem(
            self.diffusion(),
            self.given(self.source),
            reaction=self.given(self.reaction) if case.reaction else 0.0,
            periodic=[tuple(pair)] if (pair := tables.pop("periodic")) else None,
            mean=self.integral(self.u) / self.integral(lambda b: 1.0) if floats else None,
            axisymmetric=case.radius > 0,
            **tables,
        )

    def quantities(self):
        """The arguments of `interval`, the exact value, and the size of what was summed for it."""
        halves = (0,) if self.case.size > 1 else (0, 1)
        volume = self.integral(lambda b: 1.0, halves=halves)
        mean = self.integral(self.u, halves=halves) / volume
        yield {"mean": "rest" if self.case.size > 1 else "all"}, mean, 1 + self.case.offset
        conditions = self.case.conditions
        for side in np.random.default_rng(self.case.seed).choice(len(conditions), 2, replace=False):
            beside = conditions[: side - side % 2] + conditions[side - side % 2 + 2 :]
            if conditions[side] != "periodic" and not (conditions[side] == "dirichlet" in beside):
                rates = self.integral(lambda b: self.strength(b) * self.parts(b)[2].max(), side)
                size = self.axes.max() * rates
                flux = self.integral(self.entering(side), side)
                yield {"flux": list(self.mesh.boundaries)[side]}, flux, size


def check_known(case):
    """Raises at a fault. Returns the bound over the error, or NaN if the solve itself failed."""
    exact = Exact(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            solution = rf.solve(exact.mesh, exact.problem, METHODS[case.method], tol=case.tol)
        except rf.ConvergenceError:
            return np.nan
        except ValueError as error:  # The solver's own quadrature is too coarse for these loads.
            if "loads do not balance" in str(error):
                return np.nan
            raise
    gradient = exact.given(lambda b: exact.turn @ exact.parts(b)[1])
    error, bound = energy_error(solution, exact.given(exact.u), gradient), rf.error_bound(solution)
    assert bound.total >= (1 - 1e-9) * error, f"the bound {bound} is below the error {error:.6g}"
    for goal, value, size in exact.quantities():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the interval holds, but is wide")
            low, high = rf.interval(solution, **goal)
        noise = 1e-14 * max(case.stretch) * size  # The coordinates are rounded.
        assert low - noise <= value <= high + noise, f"{goal} is {value}, not in {low} to {high}"
    return bound.total / error if error else 1.0


def attempt_known(seed):
    """The fault with its script, or nothing; and whether the solve itself failed."""
    try:
        return "", bool(np.isnan(check_known(case := draw_known(seed))))
    except Exception as error:
        script = f"from tests.crosscheck.known import Known, check_known\n\ncheck_known({case!r})"
        return f"# {type(error).__name__}: {error}\n{script}\n\n", False
