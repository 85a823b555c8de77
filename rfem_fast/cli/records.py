"""What the command notes of each solution in turn: values at probes, and the rows of a table."""

import argparse
import csv
import io
import logging
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import describe_point
from .._kernels import Array
from ..drivers.solution import Solution
from ..drivers.solution.holder import outcome_of
from ..io.writing.paths import replacing, require_folder
from ..io.writing.series import save_series
from ..mesh.mesh import Mesh, domain_of
from ..mesh.regions import preferred_labels
from .arguments import numbers, profile_ends
from .summary import filled_subdomains

_log = logging.getLogger("rfem_fast")

_PROFILE_POINTS = 201


def check_table_path(path: str) -> None:
    require_folder(path)
    if Path(path).suffix.lower() != ".csv":
        raise ValueError(f"cannot write {path!r}: the table goes to a .csv")


def _write_table(path: str, rows: list[dict[str, Any]]) -> None:
    """Only the header has text. It is quoted, and no cell of it begins with a region's name.

    So a spreadsheet takes no name for a formula, a number or a date, whatever its separator.
    """
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(["".join(c if c.isprintable() else " " for c in name) for name in rows[0]])
    cells = ([None if np.isnan(it) else it for it in row.values()] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    with replacing(path) as draft:  # Excel takes a file for UTF-8 only if it has the mark.
        draft.write_text(text.getvalue(), "utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _by_component(name: str, values: Any) -> dict[str, Any]:
    return {f"{name}_{axis}": it for axis, it in zip("xyz", values, strict=False)}


def _sampled(solution: Solution, x: Array) -> dict[str, Array]:
    """At points (d, n)."""
    values = solution.recovered(x)
    if solution.pressure is None:
        return {"u": values}
    others = {"pressure": solution.pressure(x), "von_mises": solution.von_mises(x)}
    return _by_component("u", values) | others


def _totals(solution: Solution) -> dict[str, float]:
    outcome, row = outcome_of(solution), dict[str, float]()
    for label in preferred_labels(outcome.domain.outer_labels()):
        if hasattr(outcome, "flux"):
            row[f"flux through {label}"] = solution.flux(label)
        else:
            force = solution.reaction(label)
            parts = _by_component("reaction", force) if np.ndim(force) else {"reaction": force}
            row |= {f"{name} on {label}": float(it) for name, it in parts.items()}
    for label in preferred_labels(filled_subdomains(outcome.domain)) * hasattr(outcome, "flux"):
        row[f"mean in {label}"] = solution.recovered.mean(label)
    return row


class Records:
    """The probes are checked when it is made, which is before the solve."""

    def __init__(self, options: argparse.Namespace, mesh: Mesh) -> None:
        self._options, self._domain = options, (domain := domain_of(mesh))
        points = [numbers(text, "--probe", domain.dimension) for text in options.probe or ()]
        self._probes = np.reshape(points, (-1, domain.dimension))
        if points and not (inside := self._are_inside()).all():
            raise ValueError(
                f"the probe at {describe_point(points[inside.argmin()])} lies outside the mesh"
            )
        self.history: list[dict[str, Any]] = []
        self._rows: list[dict[str, Any]] = []
        self._found: list[dict[str, Any]] = []

    def _are_inside(self) -> Array:
        return np.any(
            self._domain.ranks.gathered(self._domain.topology.locate(self._probes)[0]), axis=0
        )

    def _noted(self, solution: Solution) -> Solution:
        outcome, row, entry = outcome_of(solution), dict[str, Any](), dict[str, Any]()
        if solution.time is not None or self._options.csv:
            least, greatest, _ = outcome.overview()
            mean = solution.recovered.mean() if solution.pressure is None else None
            row = {"time": solution.time, "steps": solution.info.steps}
            row = row if solution.time is not None else {"cells": outcome.domain.cell_count}
            row |= {"minimum": least, "mean": mean, "maximum": greatest}
            entry = dict(row := {name: it for name, it in row.items() if it is not None})
        if len(self._probes):
            sampled = _sampled(solution, self._probes.T)
            self._found = entry["probes"] = [
                {"point": point} | {name: float(it[index]) for name, it in sampled.items()}
                for index, point in enumerate(self._probes.tolist())
            ]
        if self._options.csv and not self._options.profile:
            for probe in self._found:
                place = describe_point(probe["point"])
                row |= {f"{name} at {place}": it for name, it in probe.items() if name != "point"}
            self._rows.append(row | _totals(solution))
        if solution.time is not None:
            self.history.append(entry)
        return solution

    def _profile(self, solution: Solution) -> list[dict[str, Any]]:
        start, end = profile_ends(self._options.profile, self._domain.dimension)
        x = np.linspace(start, end, _PROFILE_POINTS).T
        columns = {
            "distance": np.linalg.norm(x - x[:, :1], axis=0),
            **dict(zip("xyz", x, strict=False)),
        }
        columns |= _sampled(solution, x)
        return [
            dict(zip(columns, row, strict=True))
            for row in np.transpose([*columns.values()]).tolist()
        ]

    def follow(self, solutions: Iterable[Solution]) -> Solution:
        """Note them all, save them if that is asked, and return the last.

        The table is written also if the run fails, with the rows that it has by then.
        """
        options, noted = self._options, map(self._noted, solutions)
        try:
            if options.output and Path(options.output).suffix.lower() == ".pvd":
                last = save_series(options.output, noted)
            else:
                last = deque(noted, maxlen=1).pop()
                if options.output:
                    _log.info("writing")
                    last.save(options.output)
            if options.csv and options.profile:
                self._rows = self._profile(last)
        finally:
            if self._rows and self._domain.ranks.index == 0:
                _write_table(options.csv, self._rows)
        return last

    def add_to(self, facts: dict[str, Any], lines: list[str]) -> None:
        for probe in self._found:
            values = ", ".join(
                f"{name} = {it:.8g}" for name, it in probe.items() if name != "point"
            )
            lines.append(f"  probe     {describe_point(probe['point'])}: {values}")
        facts |= {"probes": self._found} if self._found else {}
        if self.history:
            names = [name for name in self.history[0] if name != "probes"]
            rows = ("".join(f"{row[name]:14.7g}" for name in names) for row in self.history)
            lines[:0] = ["".join(f"{name:>14}" for name in names), *rows]
            facts |= {"time": self.history[-1]["time"], "history": self.history}
