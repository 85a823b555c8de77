"""What the command does, from its options to its exit status."""

import argparse
import contextlib
import json
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._errors import ConvergenceError
from .._kernels import get_num_threads, set_num_threads
from ..io.formats.xdmf import data_files
from ..io.writing.paths import replacing, require_folder
from ..io.writing.results import check_result_path
from ..io.writing.series import check_series_path
from .arguments import load_mesh, numbers, profile_ends
from .case import case_words
from .compiling import Helper
from .conditioning import run_conditioning
from .expressions import files_named
from .flags import build_parser, join_expressions
from .mechanics import run_elasticity, run_flow, run_plate
from .records import check_table_path
from .runs import run_evolve, run_modes, run_solve
from .summary import mesh_facts
from .terminal import reporting, say

_log = logging.getLogger("rfem_fast")
RUNS = {
    "solve": run_solve,
    "evolve": run_evolve,
    "modes": run_modes,
    "plate": run_plate,
    "stokes": run_flow,
    "navier-stokes": run_flow,
    "elasticity": run_elasticity,
}


def _refuse_overwriting(kind: str, output: str, inputs: dict[str, str]) -> None:
    """`inputs` tells of each path what it holds."""
    for path, what in inputs.items():
        if os.path.exists(output) and os.path.exists(path) and os.path.samefile(output, path):
            raise ValueError(f"the {kind} {output!r} would overwrite {what}")


def _check_output(options: argparse.Namespace, *, on_mpi: bool) -> None:
    if options.csv:
        check_table_path(options.csv)
        texts = (it for value in vars(options).values() if isinstance(value, list) for it in value)
        paths = (it for text in texts for it in files_named(str(text)))
        _refuse_overwriting("table", options.csv, dict.fromkeys(paths, "a schedule"))
    if not options.output:
        return
    has_series = options.command in ("solve", "evolve") or any(
        getattr(options, flag, None) is not None for flag in ("adapt", "until", "times")
    )
    if Path(options.output).suffix.lower() == ".pvd" and has_series:
        check_series_path(options.output)
    elif options.command == "conditioning":
        check_table_path(options.output)
    elif options.command not in ("info", "convert"):
        check_result_path(options.output, on_mpi=on_mpi)
    inputs = dict.fromkeys((options.mesh, *getattr(options, "finer", ())), "the mesh")
    inputs[options.restart or ""] = "the run that it restarts"
    _refuse_overwriting("output", options.output, inputs)
    if (output := Path(options.output)).suffix.lower() == ".xdmf":
        arrays = {str(it): "the mesh's arrays" for it in data_files(Path(options.mesh))}
        _refuse_overwriting("output", str(output.with_suffix(".h5")), arrays)


def _check_outputs(options: argparse.Namespace) -> None:
    """Fail before the solve, not after it."""
    _check_output(options, on_mpi=False)
    if options.plot:
        from matplotlib.backend_bases import FigureCanvasBase

        require_folder(options.plot)
        if Path(options.plot).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"cannot write {options.plot!r}: use a format such as .png or .pdf")


def _prepare_ranks(options: argparse.Namespace, comm: Any) -> None:
    from ..parallel.communication import together
    from ..parallel.libraries import MPI

    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED).size
    set_num_threads(max(min(get_num_threads(), (os.cpu_count() or 1) // neighbours), 1))
    with together(comm):
        if options.plot or options.adapt is not None or options.certify:
            raise ValueError("--plot, --adapt and --certify are not supported with --mpi")
        _check_output(options, on_mpi=True)


def _style(options: argparse.Namespace, dimension: int) -> dict[str, Any]:
    """The arguments of the picture, checked before the work is done."""
    flags = ("isolines", "outlines", "cmap", "range", "profile", "quantity")
    style = {flag: value for flag in flags if (value := getattr(options, flag, None))}
    if (unused := [it for it in style if it != "profile" or not options.csv]) and not options.plot:
        raise ValueError(f"--{unused[0]} needs --plot FILE")
    if "cmap" in style:
        from matplotlib import colormaps

        if style["cmap"] not in colormaps:
            raise ValueError(f"Matplotlib has no colour map {style['cmap']!r}")
    if "range" in style:
        style["vmin"], style["vmax"] = numbers(style.pop("range"), "--range", 2)
    if "profile" not in style:
        return style
    start, end = profile_ends(style["profile"], dimension)
    return {"start": start, "end": end} | {it: style[it] for it in style if it == "quantity"}


def _draw(subject: Any, path: str, style: dict[str, Any]) -> None:
    from matplotlib.figure import Figure

    _log.info("drawing")
    figure = Figure(layout="constrained")
    is_profile = "start" in style
    getattr(subject, "plot_profile" if is_profile else "plot")(ax=figure.subplots(), **style)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=150, bbox_inches="tight")


def _run(options: argparse.Namespace, comm: Any, helper: Helper) -> str:
    if comm is None:
        _check_outputs(options)
    else:
        _prepare_ranks(options, comm)
    if options.refine < 0:
        raise ValueError("--refine must not be negative")
    if options.threads is not None:
        set_num_threads(options.threads)
    solves_once = options.command == "solve" and options.adapt is None
    helper.wanted = solves_once and comm is None and options.solver != "direct"
    _log.info("loading the mesh")
    mesh = load_mesh(options.mesh, options, comm)
    for _ in range(options.refine):
        mesh = mesh.refined()
    subject: Any = mesh
    facts, lines, style = dict[str, Any](), [str(mesh)], _style(options, mesh.dimension)
    if options.command in RUNS:
        subject, facts, lines = RUNS[options.command](options, mesh, helper)
        mesh = subject.mesh
    elif options.command == "conditioning":
        subject, facts, lines = run_conditioning(options, mesh)
    elif options.output:
        mesh.save(options.output)
    if options.plot:
        _draw(subject, options.plot, style)
    lines += [f"  wrote     {path}" for path in (options.output, options.csv, options.plot) if path]
    return json.dumps(mesh_facts(mesh) | facts) if options.json else "\n".join(lines)


def _report(
    options: argparse.Namespace, comm: Any, guard: contextlib.AbstractContextManager
) -> int:
    helper = Helper()
    try:
        with reporting(), helper.listening(), guard:
            text = _run(options, comm, helper)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, errors="backslashreplace").decode(encoding), flush=True)
    except (ValueError, ConvergenceError, OSError, MemoryError) as error:
        say(f"error: {str(error) or 'out of memory'}")
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    words = join_expressions(sys.argv[1:] if arguments is None else arguments)
    parser, commands = build_parser()
    if len(words) > 1 and words[0] == "run" and not words[1].startswith("-"):
        try:
            words[:2] = case_words(words[1], commands)
        except ValueError as error:
            say(f"error: {error}")
            return 1
    if "--mpi" not in words:
        return _report(parser.parse_args(words), None, contextlib.nullcontext())
    try:
        from ..parallel.communication import aborting, one_voice
        from ..parallel.libraries import MPI
    except ImportError as error:
        say(f"error: {error}")
        return 1
    with one_voice(MPI.COMM_WORLD):
        return _report(parser.parse_args(words), MPI.COMM_WORLD, aborting(MPI.COMM_WORLD))
