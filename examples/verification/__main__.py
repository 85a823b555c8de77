"""Solve the published benchmarks, and print their values beside ours.

Run it from the top of a clone as `python -m examples.verification [--quick] [--update-docs]`.
"""

import argparse
from pathlib import Path

import rfem_fast as rf

from . import applications, diffusion, inertia, mixed, plates, solids, transport

PAGE = Path(__file__).parents[2] / "docs" / "verification.md"
HEADER = ["Benchmark", "Quantity", "Published", "Allowed", "Default"]
QUADRATIC = "Quadratic", rf.RFEM(1, 2, robust=True)
# With the heading and the method of each table's second column of results.
TABLES = {
    "verification": (diffusion.BENCHMARKS, *QUADRATIC),
    "transport": (transport.BENCHMARKS, "dG", rf.InteriorPenalty(1)),
    "applications": (applications.BENCHMARKS, *QUADRATIC),
    "plates": (plates.BENCHMARKS, "`FEM(3)`", rf.FEM(3)),
    "mixed": (mixed.BENCHMARKS, "`FEM(2)`", rf.FEM(2)),
    "solids": (solids.BENCHMARKS, "`FEM(2)`", rf.FEM(2)),
    "inertia": (inertia.BENCHMARKS, "`FEM(2)`", rf.FEM(2)),
}


def shown(result):
    """One digit more than was published, in bold if it is further off than allowed."""
    text = f"{result.found:.{len(result.published.partition('.')[2]) + 1}f}"
    return text if abs(result.found - float(result.published)) <= result.allowed else f"**{text}**"


def rows(benchmarks, other, fineness):
    for name, benchmark in benchmarks.items():
        runs = benchmark(None, 2 * fineness), benchmark(other, fineness)
        for index, (default, quadratic) in enumerate(zip(*runs, strict=True)):
            title, cells = ("", "") if index else (name, f"{default.cells:,}; {quadratic.cells:,}")
            stated = default.quantity, default.published, f"{default.allowed:g}"
            yield [title, *stated, shown(default), shown(quadratic), cells]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--quick", action="store_true", help="use cells of twice the size")
    mode("--update-docs", action="store_true", help=f"write the tables into {PAGE.name}")
    parser.add_argument("--only", choices=TABLES, help="compute just one of the tables")
    options = parser.parse_args(arguments)
    for name in [options.only] if options.only else TABLES:
        benchmarks, heading, other = TABLES[name]
        header = [*HEADER, heading, "Cells"]
        lines = [header, ["---"] * len(header), *rows(benchmarks, other, 1 if options.quick else 2)]
        table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        print(table)
        if options.update_docs:
            before, opening, rest = PAGE.read_text("utf-8").partition(f"<!-- table: {name} -->\n")
            PAGE.write_text(before + opening + table + rest[rest.index("<!-- end -->") :], "utf-8")


if __name__ == "__main__":
    main()
