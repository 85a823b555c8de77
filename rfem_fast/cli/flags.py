"""The command line's grammar."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn

from .. import __version__
from ..drivers.linear import SOLVERS
from ..methods.rfem.method import LOADS, RECOVERIES, STABILISATIONS
from ..physics.problem import CONVECTIONS
from ..systems.mixed.outcome import quantities
from ..systems.plate.outcome import QUANTITIES
from .terminal import say

_DATA_FLAGS = {
    "--source": ("[NAME=]EXPR", "f"),
    "--diffusion": ("[NAME=]EXPR", "A: a number, a diagonal 'a, b' or a tensor '[a, b], [b, c]'"),
    "--reaction": ("[NAME=]EXPR", "c"),
    "--velocity": ("[NAME=]EXPR", "w, such as '1, 1' or '-y, x'"),
    "--capacity": ("[NAME=]EXPR", "m, for evolve and modes; or melting(M,LATENT,LOW,HIGH)"),
    "--dirichlet": ("[NAME=]EXPR", "u = g, also inside; with names only, the rest is insulated"),
    "--neumann": ("[NAME=]EXPR", "A grad u . n = g; on interior facets, a source"),
    "--total-flux": ("[NAME=]EXPR", "(A grad u - w u) . n = g; 0 for a closed wall"),
    "--robin": ("[NAME=]A,G", "A grad u . n + a u = g"),
    "--cooling": ("[NAME=]H,T", "a film: A grad u . n = h (T - u)"),
    "--point-source": ("POINT=EXPR", "a strength at X,Y[,Z], or at each point of a named set"),
    "--contact": ("NAME,NAME=H", "a conductance between two subdomains or boundaries; inf bonds"),
    "--periodic": ("NAME,NAME", "a pair of boundaries; 'file' for the mesh file's, or 'none'"),
}
_PLATE_FLAGS = {
    "--rigidity": ("[NAME=]EXPR", "D = E t^3 / (12 (1 - nu^2)); by default 1"),
    "--poisson-ratio": ("[NAME=]EXPR", "nu; by default 0.3"),
    "--load": ("[NAME=]EXPR", "q, the force on a unit of area"),
    "--point-load": ("POINT=EXPR", "a force at X,Y, or at each point of a named set"),
    "--density": ("[NAME=]EXPR", "the mass of a unit of area, for --modes; by default 1"),
    "--clamped": ("NAME", "sides that can neither move nor turn; with no supports, all are"),
    "--supported": ("NAME", "sides that can turn, or 'all'; or columns: a point set, or X,Y"),
}
_LOAD_FLAGS = {
    "--force": ("[NAME=]VECTOR", "f, the force on a unit of volume, such as '0, -1'"),
    "--traction": ("NAME=VECTOR", "the force on a unit of the boundary's area"),
}
_STOKES_FLAGS = _LOAD_FLAGS | {
    "--viscosity": ("[NAME=]EXPR", "mu; by default 1"),
    "--velocity": ("[NAME=]VECTOR", "such as '1, free'; with names only, the rest is open"),
    "--density": ("[NAME=]EXPR", "rho; by default 1"),
    "--slip": ("NAME", "walls with no normal flow and no shear, or 'all'"),
    "--initial": ("[NAME=]VECTOR", "the velocity at first (0), or a first guess if it is steady"),
}
_ELASTICITY_FLAGS = _LOAD_FLAGS | {
    "--young": ("[NAME=]EXPR", "E"),
    "--poisson-ratio": ("[NAME=]EXPR", "nu"),
    "--displacement": ("[NAME=]VECTOR", "such as 0 or '0, free'; also at a point set"),
    "--pressure": ("NAME=EXPR", "a load that pushes along the normal"),
    "--density": ("[NAME=]EXPR", "the mass of a unit of volume, for --modes; by default 1"),
    "--expansion": ("[NAME=]EXPR", "alpha, the linear thermal expansion"),
    "--temperature": ("[NAME=]EXPR", "its rise, such as 80 or \"solution('heat.vtu') - 20\""),
    "--rollers": ("NAME", "sides whose normal displacement is zero, or 'all'"),
    "--bonded": ("NAME,NAME", "boundaries or subdomains of two parts that move together"),
    "--point-load": ("POINT=VECTOR", "a force at X,Y[,Z], or at each point of a named set"),
}
# Flags whose values may begin with a minus sign.
_SIGNED = (
    *_DATA_FLAGS,
    *_PLATE_FLAGS,
    *_STOKES_FLAGS,
    *_ELASTICITY_FLAGS,
    "--bounds",
    "--initial",
    "--mean",
    "--start",
    "--until",
    "--times",
    "--breakpoints",
    "--profile",
    "--probe",
    "--range",
)
_COMMANDS = {
    "solve": "solve -div(A grad u) + w . grad u + c u = f",
    "evolve": "follow m du/dt - div(A grad u) + w . grad u + c u = f in time",
    "modes": "find the least eigenvalues of -div(A grad u) + c u = lambda m u",
}
_MECHANICS = {
    "plate": "bend a thin plate, or find its modes of vibration",
    "stokes": "solve for the slow flow of an incompressible fluid",
    "navier-stokes": "solve for the laminar flow of an incompressible fluid, with its inertia",
    "elasticity": "load an elastic body, or find its modes of vibration",
}
# Those that only a run in time takes.
TIME_FLAGS = ("frames", "start", "step", "max-step", "breakpoints", "restart")
_BOUNDS = (
    "keep u within these, with 'none' for an open side; 'on' takes the data's, 'off' none, and "
    "'auto' is 'on' if no method is named"
)
_EPILOG = (
    "EXPR is arithmetic in x, y and z, the time t and the solution u, like 'sin(pi*x)*y^2'. NAME "
    "is a name, a tag or a test such as 'x<0.01'. Repeat a flag for each region; without NAME it "
    "covers the rest. A result is data as solution('heat.vtu'), or as flow('water.vtu')."
)
_MPI = "share the work among MPI ranks"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"error: {message} (see {self.prog} --help)")
        raise SystemExit(2)


def _add_mesh_flags(command: argparse.ArgumentParser, output: str | None) -> None:
    add = command.add_argument
    built_in = "square:N, cube:N, rectangle:2x1:40x20, box:2x1x1:8x4x4, lshape:N or voronoi:N"
    add("mesh", metavar="MESH", help=f"a file, or {built_in}")
    add("--merge-points", action="store_true", help="join points that coincide")
    add("--parts", action="store_true", help="let bodies touch without sharing nodes")
    add("--straight", action="store_true", help="take only the corners of curved cells")
    add("--refine", type=int, default=0, metavar="N", help="refine uniformly N times first")
    add("--plot", metavar="FILE", help="draw a picture, such as a PNG, PDF or SVG")
    add("--json", action="store_true", help="print one JSON object")
    add("--threads", type=int, metavar="N", help="by default, one for each core")
    if output is None:
        add("output", metavar="FILE", help="the .xdmf, .vtu or .msh file to write")
    else:
        add("-o", "--output", metavar="FILE", help=f"write {output}")


def _add_data_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    for flag, (form, meaning) in _DATA_FLAGS.items():
        add(flag, action="append", metavar=form, help=meaning)
    add("--axisymmetric", action="store_true", help="x is the radius")
    add("--convection", choices=CONVECTIONS, help="the term for a velocity with sources or sinks")
    add("--mean", type=float, help="the mean of u on each body that nothing else holds")
    add("--stabilisation", choices=STABILISATIONS, help="R-FEM's stabilisation")
    add("--load", choices=LOADS, help="with a velocity, what the source is tested with")


def _add_problem_flags(command: argparse.ArgumentParser) -> None:
    _add_data_flags(command)
    _add_method_flags(command, with_dg=True)
    command.add_argument("--mpi", action="store_true", help=_MPI)
    _add_picture_flags(command)


def _add_method_flags(
    command: argparse.ArgumentParser, *, with_dg: bool = False, several: bool = False
) -> None:
    add = command.add_argument
    methods: Callable[..., object] = partial(add, action="append")
    if not several:
        methods = command.add_mutually_exclusive_group().add_argument
    methods("--degrees", type=int, nargs=2, metavar=("R", "S"), help="broken and recovered degree")
    methods("--fem", type=int, metavar="S", help="use conforming elements of this degree")
    if with_dg:
        methods("--dg", type=int, metavar="K", help="use interior penalty dG of this degree")
    robust = "bound R-FEM's penalty by what the cells can bear, as when no method is named"
    add("--robust", action="store_const", const=True, help=robust)
    add("--recovery", choices=RECOVERIES, help="R-FEM's recovery")
    add("--penalty", type=float, help="the factor of the method's penalty")


def _add_conditioning_flags(command: argparse.ArgumentParser) -> None:
    _add_mesh_flags(command, "the table, to a .csv")
    add = command.add_argument
    add("finer", nargs="*", metavar="FINER", help="further meshes; by default MESH is refined")
    add("--levels", type=int, metavar="N", help="with one MESH, the number of meshes (3)")
    _add_data_flags(command)
    _add_method_flags(command, with_dg=True, several=True)
    add("--tol", type=float, default=1e-3, help="the relative accuracy of the condition numbers")


def _add_picture_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--isolines", type=int, metavar="N", help="draw about so many in the picture")
    add("--outlines", action="store_true", help="draw the borders of the subdomains in it")
    add("--cmap", metavar="NAME", help="its Matplotlib colour map")
    add("--range", metavar="LOW,HIGH", help="the ends of its colour bar")
    add("--profile", metavar="X,Y:X,Y", help="in its place, or for --csv, take u along this line")


def _add_record_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--probe", action="append", metavar="X,Y[,Z]", help="report the values at this point")
    add("--csv", metavar="FILE", help="write a row for each solution, or --profile, as a table")


def _add_adaptive_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--adapt", type=float, metavar="TOL", help="refine to this estimated error")
    add("--max-cells", type=int, default=1_000_000, help="the limit for --adapt")


def _add_mechanics_flags(command: argparse.ArgumentParser, name: str) -> None:
    data = {"plate": _PLATE_FLAGS, "elasticity": _ELASTICITY_FLAGS}.get(name, _STOKES_FLAGS)
    _add_mesh_flags(command, "the solution or the modes to a .vtu, or a series to a .pvd")
    add = command.add_argument
    for flag, (form, meaning) in data.items():
        is_needed = name == "elasticity" and flag in ("--young", "--poisson-ratio")
        add(flag, action="append", metavar=form, help=meaning, required=is_needed)
    if name == "elasticity":
        add("--plane", choices=("strain", "stress"), default="strain", help="in 2D")
        add("--axisymmetric", action="store_true", help="x is the radius")
    if data is _STOKES_FLAGS:
        _add_time_flags(command, required=False)
    else:
        add("--modes", dest="count", type=int, metavar="N", help="find so many modes of vibration")
        add("--mode", type=int, default=1, metavar="K", help="the one that --plot draws")
    _add_method_flags(command)
    add(
        "--solver", choices=("auto", "direct", "cg" if name == "plate" else "gmres"), default="auto"
    )
    add("--tol", type=float, help="the relative error: 1e-8, for modes 1e-6, in time 1e-4")
    _add_record_flags(command)
    _add_adaptive_flags(command)
    add(
        "--mpi",
        action="store_true",
        help=argparse.SUPPRESS if name in ("plate", "navier-stokes") else _MPI,
    )
    shown = QUANTITIES if name == "plate" else [*quantities(3), "streamlines", "deformed"]
    add("--quantity", choices=shown, metavar="NAME", help=f"what --plot draws: {', '.join(shown)}")
    _add_picture_flags(command)


def _add_time_flags(command: argparse.ArgumentParser, *, required: bool) -> None:
    add = command.add_argument
    times = command.add_mutually_exclusive_group(required=required).add_argument
    times("--until", type=float, metavar="T", help="the last time")
    times("--times", metavar="T,T,...", help="the times at which to report")
    add("--frames", type=int, metavar="N", help="with --until, report N times (20) after the start")
    add("--start", type=float, metavar="T", help="the time of --initial (0)")
    add("--restart", metavar="FILE", help="go on from a .vtu, or from the last of a .pvd")
    add("--step", type=float, help="take fixed steps of at most this length")
    add("--max-step", type=float, metavar="STEP", help="the longest step")
    add("--breakpoints", metavar="T,T,...", help="times at which the data switch")
    add("--solver-tol", type=float, default=1e-8, help="the tolerance of each step's solve")


def build_parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """With those of the commands that a case file can name."""
    parser = _Parser(prog="rfem-fast", description="Recovered finite element methods.")
    parser.add_argument("--version", action="version", version=f"rfem-fast {__version__}")
    parser.set_defaults(adapt=None, certify=False, profile=None, dg=None, stabilisation=None)
    parser.set_defaults(csv=None, restart=None)
    commands = parser.add_subparsers(dest="command", required=True)
    info = commands.add_parser("info", help="describe a mesh", allow_abbrev=False)
    _add_mesh_flags(info, "the mesh, as .vtu, .msh or .xdmf")
    meaning = "write a mesh in another format; MPI ranks read .xdmf in pieces"
    _add_mesh_flags(commands.add_parser("convert", help=meaning, allow_abbrev=False), None)
    solve, evolve, modes = (
        commands.add_parser(name, help=meaning, epilog=_EPILOG, allow_abbrev=False)
        for name, meaning in _COMMANDS.items()
    )
    _add_mesh_flags(solve, "the solution, such as to a .vtu, or those of --adapt to a .pvd")
    _add_mesh_flags(evolve, "all solutions to a .pvd, or the last, such as to a .vtu")
    _add_mesh_flags(modes, "the modes, such as to a .vtu")
    for command in (solve, evolve, modes):
        _add_problem_flags(command)
    for command, initial in ((solve, "a first guess, if data take u"), (evolve, "u at first (0)")):
        command.add_argument("--initial", action="append", metavar="[NAME=]EXPR", help=initial)
        command.add_argument("--bounds", default="auto", metavar="LOW,HIGH", help=_BOUNDS)
        command.add_argument("--solver", choices=SOLVERS, default="auto")
        _add_record_flags(command)
    _add_adaptive_flags(solve)
    solve.add_argument(
        "--goal",
        metavar="flux=NAME|mean=NAME",
        help="make --adapt narrow the guaranteed interval of this quantity, to the half-width TOL",
    )
    solve.add_argument(
        "--certify",
        action="store_true",
        help="give a guaranteed bound on the error, and an interval for each flux and mean",
    )
    solve.add_argument("--tol", type=float, default=1e-8, help="relative error in the energy norm")
    _add_time_flags(evolve, required=True)
    evolve.add_argument(
        "--tol", type=float, help="without --step, the relative error in time (1e-4)"
    )
    modes.add_argument("--count", type=int, default=6, metavar="N", help="how many to find")
    modes.add_argument("--mode", type=int, default=1, metavar="K", help="the one that --plot draws")
    modes.add_argument("--tol", type=float, default=1e-6, help="each mode's relative residual")
    meaning = "tabulate condition numbers over meshes; repeat --degrees, --fem or --dg to compare"
    _add_conditioning_flags(
        commands.add_parser("conditioning", help=meaning, epilog=_EPILOG, allow_abbrev=False)
    )
    for name, meaning in _MECHANICS.items():
        command = commands.add_parser(name, help=meaning, epilog=_EPILOG, allow_abbrev=False)
        _add_mechanics_flags(command, name)
    named = dict[str, argparse.ArgumentParser](commands.choices)
    run = commands.add_parser("run", help="run a case file, whose keys are the flags of a command")
    run.add_argument("case", metavar="CASE.toml", help="any flags after it are added to its own")
    return parser, named


def join_expressions(words: Sequence[str]) -> list[str]:
    """Attach expressions to their flags, or argparse would take `-sin(x)` for another flag."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in _SIGNED and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
