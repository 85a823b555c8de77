import matplotlib
import pytest

from rfem_fast.drivers import linear
from rfem_fast.solvers.blocks import inverses

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _no_fallback(request, monkeypatch):
    """A failed iteration fails its test, where "auto" would hide it by factorising."""
    if request.node.get_closest_marker("falls_back") is None:
        monkeypatch.setattr(linear, "_LARGEST_FALLBACK", {2: -1, 3: -1})
        monkeypatch.setattr(inverses, "_MOST_WORK", -1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
