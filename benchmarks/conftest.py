"""Print each benchmark's table; with --update-docs, write it into the docs too."""

import re

import pytest

from tests.support import ROOT

from .sizes import TINY
from .support import CACHE

_TABLES = {}


def pytest_addoption(parser):
    parser.addoption("--update-docs", action="store_true", help="write tables and plots to docs/")
    parser.addoption(
        "--against", action="append", metavar="COMMIT", help="time it and the checkout in turn"
    )


def pytest_configure(config):
    if TINY and config.getoption("--update-docs"):
        raise pytest.UsageError("figures of a tiny size do not belong in the docs")


@pytest.fixture
def once(benchmark):
    """Run a whole experiment once under pytest-benchmark, and return its result."""
    return lambda experiment: benchmark.pedantic(experiment, rounds=1, iterations=1)


@pytest.fixture
def figures(request, tmp_path):
    if TINY:
        return tmp_path
    folder = ROOT / "docs" / "figures" if request.config.getoption("--update-docs") else CACHE
    folder.mkdir(exist_ok=True)
    return folder


@pytest.fixture
def publish(request, benchmark):
    """Takes a name, a header and rows. In the docs, a table stands between two named comments."""

    def publish(name, header, rows):
        lines = [header, ["---"] * len(header), *rows]
        table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        _TABLES[name] = benchmark.extra_info[name] = table
        if TINY:
            return
        CACHE.mkdir(exist_ok=True)
        (CACHE / f"{name}.md").write_text(table + "\n", encoding="utf-8")
        if request.config.getoption("--update-docs"):
            block = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
            for page in (ROOT / "docs").glob("*.md"):
                text = page.read_text(encoding="utf-8")
                updated = block.sub(lambda match: f"{match[1]}{table}\n{match[2]}", text)
                if updated != text:
                    page.write_text(updated, encoding="utf-8")

    return publish


def pytest_terminal_summary(terminalreporter):
    for name, table in _TABLES.items():
        terminalreporter.section(name)
        terminalreporter.write_line(table)
