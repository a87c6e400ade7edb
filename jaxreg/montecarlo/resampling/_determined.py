"""Refits in which a coefficient that the resample does not determine is NaN.

A fit gives an aliased column the coefficient 0, and lets others stand in for it: without its first
level, a factor's dummies and the intercept all change their meaning. Blanking just these, before
the user's function reads them, keeps each statistic in all the resamples that determine it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import find_top_trace

from jaxreg._base import (
    Array,
    Mask,
    Matrix,
    Status,
    Vector,
    epsilon,
    field_names,
    is_eager,
    marked_fields,
    nan_if_failed,
    scoped,
    union,
)
from jaxreg._base.screening import screening
from jaxreg._inputs import clean
from jaxreg._model import Fit, LinearFit, flat
from jaxreg._numerics import nan_unless
from jaxreg._numerics.branching import only_if
from jaxreg.linalg.internal import Basis, orthonormalize
from jaxreg.montecarlo.engine._job import make_job, own_mesh


class Known(NamedTuple):
    """What a method says of the whole data. Columns that those lack are no part of the model."""

    status: Any = 0
    aliased: Any = False

    @classmethod
    def of(cls, result: Any) -> "Known":
        """Read a result."""
        return cls(result.status, getattr(result, "aliased", False))


def survey(call: Callable[[], Any]) -> tuple[Any, list[Known]]:
    """Return ``call()``, and what is known from each method that it calls outside a transform."""
    known, top = [], find_top_trace(())

    def note(result: Any) -> Any:
        if find_top_trace(()) is top:
            known.append(Known.of(result))
        return result

    with screening(note):
        return call(), known


@own_mesh()
def stack_determined(
    replicate: Callable[..., Any],
    *job: Any,
    known: Callable[[], list[Known]],
    unless_reported: bool = False,
) -> tuple[Any, Any, bool]:
    """Return the results of ``make_job``'s job, their statuses, and whether they hold a status.

    An eager run in which no column is lost needs, and compiles, nothing more than the plain job.
    """
    plain = make_job(replicate, *job)
    reports = plain.program.reports
    if reports and unless_reported:
        return *plain.stack(), reports
    if not is_eager():
        return *make_job(functools.partial(_screened, replicate, known()), *job).stack(), reports
    results, statuses = plain.stack()
    if np.any(np.asarray(statuses) & Status.RANK_DEFICIENT.value):
        screened = functools.partial(_screened, replicate, jax.device_get(known()))
        results = make_job(screened, *job).stack()[0]
    return results, statuses, reports


def _screened(replicate: Callable[..., Any], known: list[Known], *arguments: Any) -> Any:
    ahead, top = iter(known), find_top_trace(())

    def screen(result: Any) -> Any:
        return determined(result, next(ahead, Known()) if find_top_trace(()) is top else Known())

    with screening(screen, alters=True):
        return replicate(*arguments)


@scoped
def determined(result: Any, known: Known | None = None) -> Any:
    """Blank what a result does not determine, beyond what is ``known`` to be lost."""
    known = known or Known()
    if not (isinstance(result, Fit) and hasattr(result, "aliased") and hasattr(result, "X")):
        # It does not say what was lost, so all of it is.
        new = union(jnp.int32(result.status)) & ~union(jnp.int32(known.status))
        blanked = nan_if_failed(result._replace(status=new), Status.RANK_DEFICIENT)
        return blanked._replace(status=result.status)
    fit: Any = result
    if isinstance(fit.coef, tuple):
        before = known.aliased or (False,) * len(fit.coef)
        seen = [1] * len(fit.coef) if fit.observed is None else fit.observed.T
        equations = zip(fit.X, seen, fit.intercept, fit.aliased, before, strict=True)
        lost: Any = tuple(
            _undetermined(X, fit.weights * rows, intercept, now & ~jnp.asarray(then), None)
            for X, rows, intercept, now, then in equations
        )
    else:
        new = fit.aliased & ~jnp.asarray(known.aliased)
        X = fit.design_columns() if isinstance(fit, LinearFit) else fit.X
        lost = _undetermined(X, fit.weights, fit.intercept, new, getattr(fit, "design_basis", None))
    blanked = without_coefficients(fit, lost)
    object.__setattr__(blanked, "whole_coef", fit.coef)
    return blanked


def without_coefficients(fit: Any, lost: Any) -> Any:
    """Blank the coefficients in a mask like ``coef``, and all that goes by them."""
    names = {"coef", "raw_coef", "stderr", *marked_fields(fit, "per_coef")}.intersection(
        field_names(fit)
    )
    changes = {
        name: jax.tree.map(lambda a, gone: nan_unless(~gone, a), getattr(fit, name), lost)
        for name in sorted(names)
    }
    if "cov" in field_names(fit):
        changes["cov"] = nan_unless(~(flat(lost)[:, None] | flat(lost)[None]), fit.cov)
    return fit._replace(**changes)


def _undetermined(
    X: Matrix, weights: Vector, intercept: bool, aliased: Mask, basis: Callable[[], Basis] | None
) -> Array:
    """Mark the ``aliased`` columns, and those that are needed to express one of them."""
    X, weights = lax.stop_gradient((X, weights))

    def involved() -> Mask:
        (finite,), w, _ = clean(weights, X)
        own = orthonormalize(finite, w, intercept) if basis is None else lax.stop_gradient(basis())
        design, eps = own.centered(finite), epsilon(w)
        fitted = own.t @ (own.u.T @ (w[:, None] * design))
        relations = own.uncenter(jnp.eye(len(fitted), dtype=w.dtype) - fitted)
        stored = jnp.pad(jnp.sqrt(w @ finite**2), (int(intercept), 0))
        noise = eps**0.5 * jnp.sqrt(w @ design**2) + 8 * eps * stored
        # An entry over its row's gain is the distance from the span of the other columns.
        gain = jnp.linalg.norm(own.transform, axis=1)
        needed = jnp.abs(relations) > gain[:, None] * noise[None]
        # What is aliased with more than X, such as with a curve, may involve any column.
        return aliased | jnp.any(aliased[None] & (needed | ~own.aliased[None]), axis=1)

    return only_if(jnp.any(aliased), involved, aliased)
