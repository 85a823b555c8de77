"""Every public name explains itself, and its example runs."""

import doctest
import inspect

import pytest

import rfem_fast as rf
from rfem_fast.drivers.outcome import SolveInfo

MADE_BY_THE_LIBRARY = ("Function", "RecoveryContext", "Solution", "SolveInfo")


def public_names():
    for name, thing in [
        *((name, getattr(rf, name)) for name in rf.__all__),
        *((f"kernels.{name}", getattr(rf.kernels, name)) for name in rf.kernels.__all__),
        ("SolveInfo", SolveInfo),
    ]:
        yield name, thing
        own = [it for it in getattr(thing, "__mro__", ()) if it.__module__.startswith("rfem_fast")]
        for part, member in (item for it in own for item in vars(it).items()):
            if hasattr(member, "__get__") and (part[0] != "_" or part == "__call__"):
                yield f"{name}.{part}", member


NAMES = dict(public_names())
CALLABLES = [name for name, thing in NAMES.items() if callable(thing)]


def section(text, title):
    """The names that a section of a NumPy docstring describes."""
    lines = text.partition(f"{title}\n{'-' * len(title)}\n")[2].split("\n\n")[0].splitlines()
    return {name for line in lines if line[0] != " " for name in line.split(" : ")[0].split(", ")}


def test_every_name_opens_with_a_sentence():
    summaries = {name: inspect.cleandoc(thing.__doc__ or "") for name, thing in NAMES.items()}
    assert [name for name, text in summaries.items() if text.split("\n\n")[0][-1:] != "."] == []


@pytest.mark.parametrize("name", CALLABLES)
def test_parameters_and_results_are_described(name):
    thing, text = NAMES[name], inspect.getdoc(NAMES[name])
    if name in MADE_BY_THE_LIBRARY or name.endswith("Error"):
        assert not section(text, "Parameters")
        return
    signature = inspect.signature(thing)
    assert section(text, "Parameters") == set(signature.parameters) - {"self"}
    if inspect.isfunction(thing) and signature.return_annotation not in (None, "None"):
        assert section(text, "Returns") or section(text, "Yields")


@pytest.mark.parametrize("name", CALLABLES)
def test_the_example_runs(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(NAMES[name]), {}, name, None, 0)
    assert any(step.want for step in example.examples)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
