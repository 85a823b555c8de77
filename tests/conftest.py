import matplotlib
import pytest

from rfem_fast.solvers.parameters import DIRECT, FALLBACK

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _no_fallback(request, monkeypatch):
    """A failed iteration fails its test, where "auto" would hide it by factorising."""
    if request.node.get_closest_marker("falls_back") is None:
        monkeypatch.setattr(FALLBACK, "largest", {2: -1, 3: -1})
        monkeypatch.setattr(DIRECT, "most_work", -1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
