"""Figures and tables, as the experiments write them."""

import csv
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, NullFormatter


def slope(x, y, last=2):
    """Of the log–log line through the last few points."""
    return np.polyfit(np.log(x[-last:]), np.log(y[-last:]), 1)[0]


class Report:
    """One figure, and one table of all the curves in it."""

    def __init__(self, folder, name, rows, columns, height=3.5):
        self._path, self._rows = Path(folder) / name, []
        self.figure = Figure(figsize=(4.1 * columns, height * rows), layout="constrained")
        self.panels = self.figure.subplots(rows, columns, squeeze=False).ravel()

    def note(self, panel, series, x, y):
        self._rows.append([panel, series, x, y])

    def curve(self, ax, label, x, y, style="o-", last=2):
        """A log–log curve whose legend entry gives its final slope."""
        ax.loglog(x, y, style, markersize=3.5, label=f"{label}: slope {slope(x, y, last):.2f}")
        low, high = ax.dataLim.intervalx
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 100 * low else (1,)))
        ax.xaxis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(9, 9)))
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.legend(fontsize=7.5)
        for point in zip(np.asarray(x).tolist(), np.asarray(y).tolist(), strict=True):
            self.note(ax.get_title(), label, *point)

    def save(self):
        self.figure.savefig(self._path.with_suffix(".png"), dpi=90)
        with self._path.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([["panel", "series", "x", "y"], *self._rows])
