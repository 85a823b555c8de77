"""The `rfem-fast` command."""

import argparse
import contextlib
import dataclasses
import json
import logging
import os
import sys
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NoReturn

from numba.core import event

from . import __version__
from ._errors import ConvergenceError
from ._kernels import get_num_threads, set_num_threads
from .analysis.adaptivity import adapt
from .io.arguments import build_problem, load_mesh
from .io.results import check_result_path, replacing, require_folder
from .mesh.mesh import Mesh
from .methods.fem import FEM
from .methods.interior_penalty import InteriorPenalty
from .methods.method import Method
from .methods.rfem import LOADS, RECOVERIES, RFEM, STABILISATIONS, default_method
from .solution import Solution
from .system import SOLVERS, solve

__all__ = ["main"]

_log = logging.getLogger("rfem_fast")

_DATA_FLAGS = {
    "--source": ("[NAME=]EXPR", "f"),
    "--diffusion": ("[NAME=]EXPR", "A: a number, a diagonal 'a, b' or a tensor '[a, b], [b, c]'"),
    "--reaction": ("[NAME=]EXPR", "c"),
    "--velocity": ("[NAME=]EXPR", "w, such as '1, 1' or '-y, x'"),
    "--dirichlet": ("[NAME=]EXPR", "u = g; with names only, the rest is insulated"),
    "--neumann": ("[NAME=]EXPR", "A grad u . n = g"),
    "--robin": ("[NAME=]A,G", "A grad u . n + a u = g"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say(f"error: {message} (see {self.prog} --help)")
        raise SystemExit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="rfem-fast", description="Recovered finite element methods.")
    parser.add_argument("--version", action="version", version=f"rfem-fast {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    info = commands.add_parser("info", help="describe a mesh", allow_abbrev=False)
    run = commands.add_parser(
        "solve",
        help="solve -div(A grad u) + w . grad u + c u = f",
        epilog="EXPR is arithmetic in x, y and z, such as 'sin(pi*x)*y^2'. NAME is a name, a tag or "
        "a test such as 'x<0.01'. Repeat a flag for each region; without NAME it covers the rest.",
        allow_abbrev=False,
    )
    for command in (info, run):
        add = command.add_argument
        add("mesh", metavar="MESH", help="a file, or square:N, cube:N, lshape:N or voronoi:N")
        add("--merge-points", action="store_true", help="join points that coincide")
        add("--refine", type=int, default=0, metavar="N", help="refine uniformly N times first")
        add("--plot", metavar="FILE", help="draw a picture, such as a PNG, PDF or SVG")
        add("--json", action="store_true", help="print one JSON object")
        add("--threads", type=int, metavar="N", help="by default, one for each core")
    for flag, (form, meaning) in _DATA_FLAGS.items():
        run.add_argument(flag, action="append", metavar=form, help=meaning)
    methods = run.add_mutually_exclusive_group().add_argument
    methods("--degrees", type=int, nargs=2, metavar=("R", "S"), help="broken and recovered degree")
    methods("--fem", type=int, metavar="S", help="use conforming elements of this degree")
    methods("--dg", type=int, metavar="K", help="use interior penalty dG of this degree")
    run.add_argument("--recovery", choices=RECOVERIES, help="R-FEM's recovery")
    run.add_argument("--stabilisation", choices=STABILISATIONS, help="R-FEM's stabilisation")
    run.add_argument(
        "--load", choices=LOADS, help="with a velocity, what the source is tested with"
    )
    run.add_argument("--penalty", type=float, help="the penalty factor of R-FEM or dG")
    run.add_argument("--adapt", type=float, metavar="TOL", help="refine to this estimated error")
    run.add_argument("--max-cells", type=int, default=1_000_000, help="the limit for --adapt")
    run.add_argument("--mpi", action="store_true", help="share the work among MPI ranks")
    run.add_argument("--solver", choices=SOLVERS, default="auto")
    run.add_argument("--tol", type=float, default=1e-8, help="relative error in the energy norm")
    run.add_argument("-o", "--output", metavar="FILE", help="write the solution, such as to a VTU")
    return parser


def _joined(words: Sequence[str]) -> list[str]:
    """Attach expressions to their flags, or argparse would take `-sin(x)` for another flag."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in _DATA_FLAGS and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _say(message: str) -> None:
    """One line on standard error, in place of any progress line."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(message.split("\n")))
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(f"{clear}rfem-fast: {text}", file=sys.stderr, flush=True)


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, _: event.Event) -> None:
        if not self.said:
            self.said = True
            _say("compiling kernels; this takes some seconds, and later runs reuse them")

    def on_end(self, _: event.Event) -> None:
        """Only the start matters."""


class _ProgressLine(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._started = perf_counter()

    def emit(self, record: logging.LogRecord) -> None:
        line = f"[{perf_counter() - self._started:5.1f} s] {record.getMessage()}"
        print(f"\r\x1b[K{line[:79]}", end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
    """Warnings as single lines, a word about compiling, and on a terminal a progress line."""
    handler, level = _ProgressLine(), _log.level
    if sys.stderr.isatty():
        _log.addHandler(handler)
        _log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(), event.install_listener("numba:compile", _CompileNotice()):
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            yield
    finally:
        _log.removeHandler(handler)
        _log.setLevel(level)
        if sys.stderr.isatty():
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def _refuse_overwriting(options: argparse.Namespace) -> None:
    paths = (options.output or "", options.mesh)
    if all(map(os.path.exists, paths)) and os.path.samefile(*paths):
        raise ValueError(f"the output {options.output!r} would overwrite the mesh")


def _check_outputs(options: argparse.Namespace) -> None:
    """Fail before the solve, not after it."""
    if output := getattr(options, "output", None):
        check_result_path(output)
        _refuse_overwriting(options)
    if options.plot:
        from matplotlib.backend_bases import FigureCanvasBase

        require_folder(options.plot)
        if Path(options.plot).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"cannot write {options.plot!r}: use a format such as .png or .pdf")


def _prepare_ranks(options: argparse.Namespace, comm: Any) -> None:
    from .parallel.communication import MPI, together
    from .parallel.solution import check_parallel_path

    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED).size
    set_num_threads(max(min(get_num_threads(), (os.cpu_count() or 1) // neighbours), 1))
    with together(comm):
        if options.plot or options.adapt is not None:
            raise ValueError("--plot and --adapt are not supported with --mpi")
        if options.output:
            check_parallel_path(options.output)
        _refuse_overwriting(options)


def _draw(subject: Mesh | Solution, path: str) -> None:
    from matplotlib.figure import Figure

    _log.info("drawing")
    figure = Figure(layout="constrained")
    subject.plot(figure.subplots())
    with replacing(path) as draft:
        figure.savefig(draft, dpi=150, bbox_inches="tight")


def _mesh_facts(mesh: Any) -> dict[str, Any]:
    if not isinstance(mesh, Mesh):
        names = ("cell_type", "dimension", "measure")
        return {"cells": mesh.cell_count, "ranks": mesh.comm.size} | {
            name: getattr(mesh, name) for name in names
        }
    return {
        "cells": len(mesh.cells),
        "points": len(mesh._topology.points),
        "cell_type": mesh.cell_type,
        "dimension": mesh.dimension,
        "measure": mesh.measure,
        "boundary_facets": len(mesh.boundary_facets),
        "boundaries": {str(label): len(facets) for label, facets in mesh.boundaries.items()},
        "subdomains": {str(label): len(cells) for label, cells in mesh.subdomains.items()},
    }


def _method(options: argparse.Namespace, mesh: Mesh) -> Method:
    names = ("recovery", "stabilisation", "load", "penalty")
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    if options.fem is None and options.dg is None:
        return dataclasses.replace(
            RFEM(*options.degrees) if options.degrees else default_method(mesh), **given
        )
    if foreign := [name for name in given if name != "penalty" or options.dg is None]:
        raise ValueError(
            f"--{foreign[0]} does not apply to {'--fem' if options.dg is None else '--dg'}"
        )
    return FEM(options.fem) if options.dg is None else InteriorPenalty(options.dg, **given)


def _solve(options: argparse.Namespace, mesh: Mesh) -> tuple[Solution, dict[str, Any], str]:
    local = getattr(mesh, "_piece", mesh)
    problem, no_data = build_problem(options, local)
    method = _method(options, local)
    if options.adapt is None:
        solution = solve(mesh, problem, method, solver=options.solver, tol=options.tol)
    else:
        limits = {"tol": options.adapt, "max_cells": options.max_cells}
        steps = adapt(
            mesh, problem, method, **limits, solver=options.solver, solver_tol=options.tol
        )
        solution = deque(steps, maxlen=1).pop()
        mesh = solution.mesh
    if no_data:
        _say("no source or boundary data given: solved for f = 1 with u = 0 on the boundary")
    if options.output:
        _log.info("writing")
        solution.save(options.output)
    fluxes = {label: solution.flux(label) for label in mesh._outer_labels()}
    info = solution.info
    facts = {
        "method": repr(solution.method),
        "unknowns": info.unknowns,
        "solver": info.solver,
        "iterations": info.iterations,
        "residual": info.residual,
        "integral": solution.recovered.integral(),
        "minimum": solution._range[0],
        "maximum": solution._range[1],
        "fluxes": {str(label): flux for label, flux in fluxes.items()},
        "timings": info.timings,
    } | ({} if info.estimate is None else {"estimate": info.estimate})
    shown = [label for label in fluxes if isinstance(label, str)] or list(fluxes)
    lines = [str(solution), *(f"  flux      {label!r}: {fluxes[label]:.8g}" for label in shown)]
    lines += [] if info.estimate is None else [f"  estimate  {info.estimate:.3g}"]
    lines += [f"  wrote     {path}" for path in (options.output, options.plot) if path]
    return solution, facts, "\n".join(lines)


def _run(options: argparse.Namespace, comm: Any) -> str:
    if comm is None:
        _check_outputs(options)
    else:
        _prepare_ranks(options, comm)
    if options.refine < 0:
        raise ValueError("--refine must not be negative")
    if options.threads is not None:
        set_num_threads(options.threads)
    _log.info("loading the mesh")
    mesh = load_mesh(options.mesh, options.merge_points, comm)
    for _ in range(options.refine):
        mesh = mesh.refined()
    subject: Mesh | Solution = mesh
    facts: dict[str, Any] = {}
    if options.command == "solve":
        subject, facts, text = _solve(options, mesh)
        mesh = subject.mesh
    else:
        text = str(mesh)
    if options.plot:
        _draw(subject, options.plot)
    return json.dumps(_mesh_facts(mesh) | facts) if options.json else text


def _report(options: argparse.Namespace, comm: Any) -> int:
    try:
        with _reporting():
            text = _run(options, comm)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, errors="backslashreplace").decode(encoding), flush=True)
    except (ValueError, ConvergenceError, OSError, MemoryError) as error:
        if comm is not None and not getattr(
            error, "on_all_ranks", isinstance(error, ValueError | ConvergenceError)
        ):
            raise
        _say(f"error: {str(error) or 'out of memory'}")
        return 1
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    words = _joined(sys.argv[1:] if arguments is None else arguments)
    if "--mpi" not in words:
        return _report(_parser().parse_args(words), None)
    try:
        from .parallel.communication import MPI, one_voice
    except ImportError as error:
        _say(f"error: {error}")
        return 1
    with one_voice(MPI.COMM_WORLD):
        return _report(_parser().parse_args(words), MPI.COMM_WORLD)
