"""A series of solutions that ParaView plays."""

import os
from collections.abc import Iterable
from pathlib import Path
from xml.sax.saxutils import quoteattr

from ...drivers.solution import Solution
from ...drivers.solution.holder import outcome_of
from .paths import replacing, require_folder
from .results import save_solution

_OPENING = '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="1.0">\n'


def check_series_path(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix.lower() != ".pvd":
        raise ValueError(f"cannot write {os.fspath(path)!r}: a series needs the extension .pvd")
    return require_folder(path)


def _write_index(target: Path, entries: list[str]) -> None:
    with replacing(target) as draft:
        body = f"<Collection>\n{''.join(entries)}</Collection>\n</VTKFile>\n"
        draft.write_text(_OPENING + body, encoding="utf-8")


def save_series(path: str | os.PathLike[str], solutions: Iterable[Solution]) -> Solution:
    """Write solutions as they arrive, in a .pvd file with one .vtu file beside it for each.

    The index is whole after each of them, so a run that fails or is interrupted leaves what it
    wrote readable. On MPI the pieces are .pvtu files.

    Parameters
    ----------
    path : str or Path
        Such as "run.pvd", whose pieces are "run_000000.vtu" and so on.
    solutions : iterable of Solution
        As from `evolve`. One with no time, as from `adapt`, gets its place in the series as that.

    Returns
    -------
    Solution
        The last one.

    Raises
    ------
    ValueError
        For another extension, or if there are no solutions.
    OSError
        If a file cannot be written.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> import os, tempfile
    >>> run = rf.evolve(rf.unit_square(8), rf.Problem(source=1.0), 0.0, [0.1, 0.2], step=0.1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rf.save_series(f"{folder}/run.pvd", run).time, sorted(os.listdir(folder))
    (0.2, ['run.pvd', 'run_000000.vtu', 'run_000001.vtu'])
    """
    target, entries, last = check_series_path(path), list[str](), None
    for last in solutions:
        if not isinstance(last, Solution):
            raise ValueError(f"a series is made of Solutions, not of {last!r}")
        outcome = outcome_of(last)
        domain, time = outcome.domain, len(entries) if last.time is None else last.time
        piece = target.with_name(f"{target.stem}_{len(entries):06}.{'p' * domain.is_partition}vtu")
        save_solution(outcome, piece)
        entries.append(f'<DataSet timestep="{time!r}" file={quoteattr(piece.name)}/>\n')
        with domain.ranks.together():
            if domain.ranks.index == 0:
                _write_index(target, entries)
    if last is None:
        raise ValueError("there are no solutions to save: a run from evolve can be used only once")
    return last
