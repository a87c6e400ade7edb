"""Programs keep working: no public name, argument, default or field ever changes.

After adding to the API, run ``python -m tests.test_public_api`` to append its new lines.
"""

import dataclasses
import enum
import inspect
import pathlib
import sys

import jax
import pytest

import jaxreg
from tests.contract.case import all_cases

PINNED = pathlib.Path(__file__).with_name("public_api.txt")


def signature(name, fn):
    """Describe each argument by itself, so that adding an optional one changes no line."""
    parameters = [p for p in inspect.signature(fn).parameters.values() if p.name != "self"]
    required = [p.name for p in parameters if p.default is p.empty]
    yield f"{name}({', '.join(required)})"
    for place, p in enumerate(parameters):
        where = place if p.kind is p.POSITIONAL_OR_KEYWORD else "keyword"
        if p.default is not p.empty or where == "keyword":
            default = "" if p.default is p.empty else f"={p.default!r}"
            yield f"{name} [{where}] {p.name}{default}"


def describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif not inspect.isclass(value):
        yield from signature(name, value)
    elif issubclass(value, enum.Enum):
        yield from (f"{name}.{key} = {int(flag)}" for key, flag in value.__members__.items())
    elif issubclass(value, BaseException | str):
        yield f"{name}: {value.__base__.__name__}"
    else:
        yield from members(name, value)


def members(name, cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    is_result = hasattr(cls, "status") or "status" in fields or hasattr(cls, "labels")
    yield from [name] if is_result else signature(name, cls)
    for member in sorted({*fields, *dir(cls)}):
        if not member.startswith("_"):
            method = inspect.isfunction(getattr(cls, member, None))
            full = f"{name}.{member}"
            yield from signature(full, getattr(cls, member)) if method else [full]


OPTIONAL = "formula", "plot", "report", "sklearn"


def current():
    modules = [describe(f"jaxreg.{name}", getattr(jaxreg, name)) for name in OPTIONAL]
    return [*describe("jaxreg", jaxreg), *(line for module in modules for line in module)]


def test_the_api_is_as_pinned():
    pinned, now = set(PINNED.read_text().splitlines()), set(current())
    assert not pinned - now, "these were promised to users"
    assert not now - pinned, "these are new: pin them, or make them private"


@pytest.mark.slow
def test_a_contract_case_calls_every_method(monkeypatch):
    """Only a case's own calls count: the package's go to its private modules."""
    # These take no data set. The engine proper has its own tests, and implicit serves every solver.
    exempt = {*jaxreg.montecarlo.__all__, "normal_scores", "vec_permutation", "implicit"}
    exempt -= {"bootstrap_interval", "performance"}
    uncalled = set()

    def watch(name, fn):
        def watched(*args, **kwargs):
            if sys._getframe(1).f_globals["__name__"].startswith("tests.contract"):
                uncalled.discard(name)
            return fn(*args, **kwargs)

        uncalled.add(name)
        return watched

    for module in (jaxreg, jaxreg.checks, jaxreg.linalg, jaxreg.solvers):
        for name in set(module.__all__) - exempt:
            if inspect.isfunction(fn := getattr(module, name)):
                monkeypatch.setattr(module, name, watch(name, fn))
    assert len(uncalled) > 60
    for case in all_cases():
        jax.eval_shape(lambda *args, case=case: case(*args), *case.inputs(0))
    assert not uncalled


if __name__ == "__main__":
    known = PINNED.read_text().splitlines() if PINNED.exists() else []
    PINNED.write_text("".join(f"{line}\n" for line in dict.fromkeys([*known, *current()])))
