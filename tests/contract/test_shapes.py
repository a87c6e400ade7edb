"""Results name their axes; the contract holds each case's results to those names."""

import dataclasses
import inspect
import typing

import jax
import pytest

import jaxreg
from jaxreg._base import Indices, Mask, Matrix, Result, Vector
from tests.contract.shapes import array_types, misshapen

UNNAMED = jax.Array, Vector, Matrix, Mask, Indices


def test_every_public_field_names_its_axes():
    modules = jaxreg, jaxreg.checks, jaxreg.extend, jaxreg.linalg, jaxreg.solvers
    members = [getattr(module, name) for module in modules for name in module.__all__]
    kinds = [one for one in members if inspect.isclass(one) and Result in one.__mro__[1:]]
    unnamed = [
        f"{kind.__name__}.{field.name}"
        for kind in kinds
        for field in dataclasses.fields(kind)
        if not field.name.startswith("_")
        and any(hint in UNNAMED for hint in array_types(typing.get_type_hints(kind)[field.name]))
    ]
    assert len(kinds) > 50 and not unnamed


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("rss", lambda a: a[1:]),
        ("coef", lambda a: a[0]),
        ("norm", lambda a: a > 0),
    ],
    ids=["length", "rank", "dtype"],
)
def test_a_wrong_field_is_found(name, spoil):
    path = jaxreg.ridge_path(*jaxreg.datasets.stackloss(), 5)
    assert not misshapen(path)
    (fault,) = misshapen(path._replace(**{name: spoil(getattr(path, name))}))
    assert fault.startswith(f"RidgePath.{name} ")


def test_an_array_is_no_scalar():
    fit = jaxreg.ridge(*jaxreg.datasets.stackloss(), 1.0)
    (fault,) = misshapen(fit._replace(penalty=fit.penalty[None]))
    assert fault.startswith("RidgeFit.penalty ")
