"""What must be true of every answer."""

import tempfile
import warnings
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np

import rfem_fast as rf
from tests.kernels.support import assert_same, from_kernels

from .cases import SIMPLICES, Frame, draw
from .models import MODELS

# Of a reading's scale: between two solves of one discrete problem, and beside conforming elements.
SAME, NEAR = 1e-4, 1e-2
# Beside another space: dG's in a fast flow, or that of the fine cells of polytopes.
COARSER = 0.15
# The default tolerance, which is raised only if rounding exceeds it and an error asks for that.
TOL = 1e-8
# Those of `check`: the first solve, and each comparison.
PARTS = 7


class Excused(Exception):
    """A warning or an error that the problem deserves."""


def conditioning(case):
    """Roughly by how much contrast and flat cells magnify the rounding errors."""
    power = {"elasticity": 4, "plate": 4}.get(case.equation, 2)
    anisotropy = case.extra if case.equation == "diffusion" else 1
    weakness = max(1 / case.strength, 1) if case.option in ("contact", "parts") else 1
    return case.spread * case.aspect**power * anisotropy * (weakness if power == 2 else 1)


def same(case):
    """Rounding may reach 1% before it gets a warning."""
    return SAME * 10 ** sum(conditioning(case) > limit for limit in (1e9, 1e12))


def is_deserved(case, message, solver):
    if "polytopes are too coarse" in message:
        return case.is_polytopic and conditioning(case) > 10
    if "mesh is too coarse" in message:
        return case.size <= 4
    if "the stabilisation of" in message:  # A material of a cell or two across.
        return case.size <= 4 and case.spread > 1e3
    if "solver" in message and solver not in ("auto", "direct"):  # Only "auto" has a way out.
        return conditioning(case) > 1e6
    is_rounding = any(
        word in message.lower() for word in ("rounding", "double precision", "singular")
    )
    return is_rounding and conditioning(case) > 1e11


def solved(model, method=None, solver="auto"):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return model.run(method, solver)
        except (UserWarning, rf.ConvergenceError) as error:
            if is_deserved(model.case, str(error), solver):
                raise Excused from error
            rounding = np.finfo(float).eps * conditioning(model.case)
            if "raise tol" not in str(error) or rounding < TOL:
                raise
        return model.run(method, solver, tol=10 * rounding)


def require_close(what, found, expected, share, slack=None):
    for name in found.keys() & expected.keys():
        scale = np.abs(expected[name]).max()
        miss = np.abs(found[name] - expected[name])
        # Other spaces differ by much within a layer that they do not resolve.
        miss = np.sqrt(np.mean(miss**2)) if share == COARSER else miss.max()
        allowed = share * scale + (0 if slack is None else slack[name])
        assert miss <= allowed, f"{what}: {name} off by {miss / scale:.2g} of {scale:.3g}"


def agrees_with_conforming_elements(model, found):
    (method, finer), slack = model.references, None
    share = COARSER if model.case.is_polytopic else NEAR
    try:
        expected = model.read(solved(model, method))
    except UserWarning as warning:
        if "Péclet" not in str(warning):
            raise
        method, finer, share = rf.InteriorPenalty(1), rf.InteriorPenalty(2), COARSER
        expected = model.read(solved(model, method))
    if finer is not None:
        if finer == "refined":
            frame = Frame(model.case, changed=False)
            frame.mesh = frame.mesh.refined()
            better = model.read(solved(type(model)(frame), method))
        else:
            better = model.read(solved(model, finer))
        slack = {it: 2 * np.abs(better[it] - expected[it]).max() for it in expected.keys() & better}
    require_close(f"beside {method}", found, expected, share, slack)


def solvers_agree(model, found):
    for solver in ("direct", model.iterative) if model.case.driver != "modes" else ():
        require_close(
            f"with {solver}", model.read(solved(model, None, solver)), found, same(model.case)
        )


def the_frame_changes_nothing(model, found):
    level = np.abs(found.get("u", 0.0)).max()
    other = type(model)(Frame(model.case, changed=True), level)
    require_close("in the other frame", other.read(solved(other)), found, same(model.case))


def the_open_parts_agree(model, found):
    """A user's right-hand side, stabilisation, matrices and integrand, in the changed frame."""
    case = model.case
    if case.driver != "solve" or case.equation == "plate" or case.option == "inertia":
        return
    other = type(model)(Frame(case, changed=True))
    other.reads_crossing = False  # That needs each cell's source, which rhs= does not give.
    mesh, problem, accuracy = other.frame.mesh, other.problem(), same(case)

    def excusing(run):
        return solved(SimpleNamespace(case=case, run=lambda *_, **options: run(**options)))

    system = excusing(lambda **_: rf.assemble(mesh, problem))
    expected = excusing(partial(system.solve, bounds=False))
    readings = other.read(expected)
    # The pull of Dirichlet data is part of such a load, and the tolerance is relative to it.
    if conditioning(case) < 1e6:
        own = other.read(excusing(partial(system.solve, rhs=system.rhs, tol=1e-11)))
        require_close("with rhs=", own, readings, accuracy)
    if case.equation != "diffusion" or problem.mean is not None or problem.contact:
        return
    method, diffusion = system.method, problem.diffusion
    own = replace(method, stabilisation=rf.RecoveryContext.jumps)
    own = other.read(excusing(partial(rf.solve, mesh, problem, own)))
    require_close("with its own S", own, readings, accuracy)
    recovery, _, jumps = from_kernels(mesh, method, diffusion, list(problem.dirichlet))[0]
    assert_same(recovery, system.recovery, 1e-9)
    assert_same(jumps, system.stabilisation, 1e-9)
    space = rf.kernels.Space(mesh, 1)
    masses = rf.kernels.bilinear(lambda u, v, x: u.value * v.value, space), rf.kernels.mass(space)
    assert_same(*(it.values for it in masses), 1e-9)
    if conditioning(case) < 1e6:
        solver = rf.kernels.RecoveredSolver(recovery, system.stiffness, jumps)
        u = solver.solve(system.rhs, tol=1e-10, max_iterations=500)[0]
        assert_same(recovery @ u, recovery @ expected.broken.values, accuracy)


def the_intervals_overlap(model, found):
    """Those of two methods in two frames, which all hold one exact value."""
    case = model.case
    if case.equation != "diffusion" or case.driver not in ("solve", "adapt"):
        return
    if case.family not in SIMPLICES or case.option:
        return
    other, rows = type(model)(Frame(case, changed=True), np.abs(found["u"]).max()), []
    for own, method in ((model, None), (other, rf.FEM(2))):
        solution, frame = solved(own, method), own.frame
        flux, mean = (rf.interval(solution, **it) for it in ({"flux": "left"}, {"mean": "other"}))
        rows.append([np.divide(flux, frame.force), np.divide(mean, frame.amount) - own.offset])
    lows, highs = np.transpose(rows, (2, 0, 1))
    # A change of frame rounds the mesh and the data, which changes the exact values too.
    rounding = 1e-15 * (1 + case.offset) * (1 + case.shift) * conditioning(case)
    sizes = np.abs(found.get("fluxes", 1.0)).max(), np.abs(found["u"]).max()
    gaps = lows.max(axis=0) - highs.min(axis=0)
    assert (gaps <= rounding * np.array(sizes)).all(), f"the intervals lie apart: {rows}"


def the_file_reads_back(model, _):
    """In the changed frame, with the regions that state the same problem again."""
    if model.case.driver == "modes":
        return
    other = type(model)(frame := Frame(model.case, changed=True))
    with tempfile.TemporaryDirectory() as folder:
        (solution := solved(other)).save(path := f"{folder}/result.vtu")
        saved = rf.read_solution(path)
    assert saved.time == solution.time
    x = frame.probes
    if model.case.equation == "plate":  # The file interpolates its macro elements.
        x = saved.recovered.nodes.T
    read, kept = (
        {"u": np.append(it.recovered(x), np.abs(it.recovered.values).max())}
        for it in (saved, solution)
    )
    kept["u"][-1] = read["u"][-1]  # It only sets the scale, since a file may have more nodes.
    require_close("in its file", read, kept, 1e-6)
    frame.mesh, expected = saved.mesh, other.read(solution)
    require_close("on its file's mesh", other.read(solved(other)), expected, same(model.case))


def check(case):
    """Raises at the first fault. Returns how many of its parts were excused."""
    model, excused = MODELS[case.equation](Frame(case, changed=False)), 0
    try:
        found = model.read(solution := solved(model))
    except Excused:
        return PARTS
    for name, terms in model.balances(solution):
        miss = np.abs(np.sum(terms, axis=0)).max() / np.abs(terms).max()
        assert miss <= same(case), f"the balance of {name} is off by {miss:.2g}"
    for part in (
        agrees_with_conforming_elements,
        solvers_agree,
        the_frame_changes_nothing,
        the_open_parts_agree,
        the_intervals_overlap,
        the_file_reads_back,
    ):
        try:
            part(model, found)
        except Excused:
            excused += 1
    return excused


def script(case):
    """One that repeats the check, when it is run at the top of the checkout."""
    imports = "from tests.crosscheck.cases import Case\nfrom tests.crosscheck.checks import check"
    imports = f"from numpy import inf\n{imports}"
    return f"{imports}\n\ncheck({case!r})\n"


def attempt(seed, *, plain=False):
    """The fault with its script, or nothing; and how many parts were excused."""
    try:
        return "", check(case := draw(seed, plain=plain))
    except Exception as error:
        return f"# {type(error).__name__}: {error}\n{script(case)}\n", 0
