"""Problems in time whose stored energy is known."""

import numpy as np

import rfem_fast as rf


def _power(generator, end):
    """A power, its integral from 0, and the times that a user would have to list."""
    first, width = generator.uniform(0.05, 0.5, 2) * end * [1, 10 ** generator.uniform(-4, 0)]
    period, duty = end / generator.uniform(2, 6), generator.uniform(0.2, 0.8)
    is_before = np.less if generator.random() < 0.5 else np.less_equal

    def cycles(t):
        return t // period * duty * period + min(t % period, duty * period)

    def share(t):
        return np.clip((t - first) / width, 0, 1)

    def half_waves(t):
        return (t // period + np.sin(np.pi * min(t / period % 1, 0.5)) ** 2) * period / np.pi

    pulse = [first, first + width]
    return [
        (
            lambda x, t: 1.0 * (is_before(first, t) and is_before(t, pulse[1])),
            lambda t: width * share(t),
            pulse,
        ),
        (lambda x, t: 1.0 * is_before(t % period, duty * period), cycles, []),
        (rf.schedule([0, duty * period], [1, 0], hold=True, period=period), cycles, []),
        (
            rf.schedule([first, first + width / 2, pulse[1]], [0, 2, 0]),
            lambda t: width * (2 * share(t) ** 2 - 4 * max(share(t) - 0.5, 0) ** 2),
            [],
        ),
        (lambda x, t: max(0.0, np.sin(2 * np.pi * t / period)), half_waves, []),
    ]


def drawn_heating(seed, **on):
    """An insulated body that conducts so well that it has one temperature.

    The last result maps a solution to what its stored energy misses, as a share of all that enters.
    """
    generator = np.random.default_rng(seed)
    size, end = 10 ** generator.uniform(-3, 3, 2)
    sides = size * 10 ** generator.uniform(-1, 0, 3)
    mesh = [
        lambda: rf.rectangle(sides[:2], (3, 2), **on),
        lambda: rf.box(sides, (2, 1, 1), **on),
        lambda: rf.rectangle(sides[:2], (3, 2), "triangle" if on else "quad", **on),
    ][seed % 3]()
    power, energy, listed = _power(generator, end)[seed % 5]
    volume, initial = np.prod(sides[: mesh.dimension]), generator.choice([0.0, 300.0])
    place = generator.integers(3)
    # The capacity with which the body would warm by one degree.
    unit = energy(end) / volume * [volume, volume / sides[0], 1.0][place]
    low, width = initial + generator.uniform(0.05, 0.3), 10 ** generator.uniform(-3, -1)
    latent = generator.uniform(0.2, 0.6)
    capacity, enthalpy = [
        (unit, lambda u: u - initial),
        (lambda x, u: unit * np.exp(u - initial), lambda u: np.expm1(u - initial)),
        (rf.melting(unit, latent * unit, low, low + width), None),
        (lambda x, u: unit * (1 + latent / width * ((u > low) & (u < low + width))), None),
    ][generator.integers(4)]
    enthalpy = enthalpy or (lambda u: u - initial + latent * np.clip((u - low) / width, 0, 1))
    data = [
        {"source": power},
        {"neumann": {"left": power}},
        {"point_sources": {tuple(0.3 * sides[: mesh.dimension]): power}},
    ][place]
    problem = rf.Problem(1e6 * unit * size**2 / end, capacity=capacity, dirichlet={}, **data)
    step = [{"tol": 1e-2}, {"step": end / generator.uniform(1, 20)}][seed // 5 % 2 ^ seed % 2]
    times = end * np.array([generator.uniform(0.6, 0.9), 1])

    def miss(solution):
        return enthalpy(solution.recovered.mean()) - energy(solution.time) / energy(end)

    return mesh, problem, initial, times, step | {"breakpoints": listed}, miss


def dry_soil():
    """Richards's equation for the soil of Celia, Bouloutas and Zarba (1990), in cm and s.

    u is the total head. The last result gives the water that a solution has gained.
    """

    def saturation(head):
        return (1 + (0.0335 * np.minimum(head, 0)) ** 2) ** -0.5

    def conductivity(x, u):
        wet = saturation(u - x[1])
        return 0.00922 * wet**0.5 * (1 - (1 - wet**2) ** 0.5) ** 2

    def capacity(x, u):
        return 0.266 * 0.0335**2 * np.maximum(x[1] - u, 0) * saturation(u - x[1]) ** 3 + 1e-9

    def water(solution):
        heights = (np.arange(2000) + 0.5) / 40
        heads = solution.recovered([0.25 + 0 * heights, heights]) - heights
        return 0.266 * 50 * (saturation(heads) - saturation(-1e3)).mean()

    soil = rf.Problem(conductivity, capacity=capacity, dirichlet={"top": -25.0, "bottom": -1e3})
    return rf.rectangle((1, 50), (1, 50)), soil, lambda x: x[1] - 1e3, water
