"""Linear contrasts of coefficients, and the delta method for other functions of them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Data,
    Labels,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    flag,
    has,
    is_eager,
    with_labels,
)
from jaxreg._base.result import presenter
from jaxreg._inputs import as_setting, method
from jaxreg._model import Fit, InferenceFit, flat
from jaxreg._model.few_clusters import FEWEST_CLUSTERS
from jaxreg._model.hypotheses import as_hypothesis
from jaxreg._model.inference import stderr_from_cov
from jaxreg._model.relations import as_texts, read_relations
from jaxreg._model.sandwich import without_sandwich
from jaxreg._numerics import nan_unless, t_interval, t_pvalues, t_ratios
from jaxreg._runtime import kernel


class Estimates(Result):
    """The result of ``contrast`` and ``delta_method``; one estimate gives scalars.

    Attributes:
        estimate, stderr: the values, and their standard errors under the fit's covariance.
        low, high: the limits ``estimate -+ t * stderr`` at ``level``, each by itself.
        statistic, pvalue: the t ratio ``(estimate - r) / stderr``, and its two-sided p-value.
        df: its degrees of freedom.

    >>> print(jaxreg.contrast(jaxreg.ols(*jaxreg.datasets.stackloss()), "x0 - x1").pvalue.round(2))
    0.24
    """

    shown_fields = ("estimate", "stderr", "pvalue")

    estimate: Float[Array, "*q"]
    stderr: Float[Array, "*q"]
    low: Float[Array, "*q"]
    high: Float[Array, "*q"]
    statistic: Float[Array, "*q"]
    pvalue: Float[Array, "*q"]
    df: Float[Array, "*q"]
    level: Scalar
    status: Scalar

    def to_frame(self, backend: str = "pandas") -> Any:
        """Return a ``"pandas"`` or ``"polars"`` frame with a row for each estimate."""
        return presenter().estimates_frame(self, backend)

    def explain(self, flag: Status) -> str | None:
        return {
            Status.RANK_DEFICIENT: "an estimate that involves an aliased coefficient is NaN",
            Status.DEGENERATE: "an estimate has no standard error: the fit's covariance gives "
            "none for it, or its derivative is 0 or undefined",
            Status.TOO_FEW_ROWS: "too few clusters or rows carry an estimate for its test to hold "
            "its level",
        }.get(flag)


@method
def contrast(
    fit: Fit, R: Data | str | Sequence[str], r: Data = 0.0, *, level: Data = 0.95
) -> Estimates:
    """Estimate ``R @ coef``, with the variance ``diag(R cov R')``, and test each entry against r.

    See Fox and Weisberg (2019).

    Args:
        fit: any fit that has a covariance.
        R: ``(p,)`` or ``(q, p)``; or text, or a list of texts, such as ``"a - b"`` and
            ``"(a + b) / 2 = 1"``. An equation's constant adds to ``r``. Put a name in backticks
            if it reads as a number.
        r: a number or ``(q,)``, the value under the hypothesis.
        level: that of the limits.

    >>> found = jaxreg.contrast(jaxreg.ols(*jaxreg.datasets.stackloss()), "x0 - x1")
    >>> print(f"{found.estimate:.3f} {found.stderr:.3f}")
    -0.580 0.476
    """
    names, dtype = _with_covariance("contrast", fit).coef_names(), fit.weights.dtype
    shift: Any = 0
    if texts := as_texts(R):
        read = read_relations(texts, names, fit.labels)
        one, rows = isinstance(R, str) and len(read.R) == 1, read.names
        R, r = as_hypothesis(read.R, r, names, fit.labels, dtype)
        r, shift = r + read.right.astype(dtype), read.constant.astype(dtype)
    else:
        one, rows = np.ndim(R) == 1, None
        R, r = as_hypothesis(R, r, names, fit.labels, dtype)
    level = as_setting("level", level, dtype, above=0, below=1)
    return _named(_contrast(fit, R, shift, r, level, () if one else (len(R),)), fit, rows)


@method
def delta_method(
    fit: Fit, fn: Callable[[Any], Any], r: Data = 0.0, *, level: Data = 0.95
) -> Estimates:
    """Estimate ``fn(coef)``, with the variance ``diag(J cov J')`` for its Jacobian J.

    J comes from automatic differentiation. The limits are symmetric, and are poor where ``fn`` is
    far from linear over them, as a ratio is when its denominator may be 0. See Oehlert (1992).

    Args:
        fit: any fit that has a covariance.
        fn: a JAX function of ``fit.coef`` that returns a number, an array, or a dict of them.
        r: a number or an array like the estimates, the value under the hypothesis.
        level: that of the limits.

    >>> found = jaxreg.delta_method(jaxreg.ols(*jaxreg.datasets.stackloss()), lambda b: b[1] / b[2])
    >>> print(f"{found.estimate:.3f} {found.stderr:.3f}")
    0.552 0.244
    """
    dtype = _with_covariance("delta_method", fit).weights.dtype
    rows: list[str] = []

    def values(coef: Any) -> tuple[Array, Array]:
        found = fn(coef)
        if isinstance(found, dict):
            parts = {name: jnp.asarray(one, dtype) for name, one in found.items()}
            rows[:] = [
                f"{name}{list(index) or ''}"
                for name, one in parts.items()
                for index in np.ndindex(one.shape)
            ]
            found = jnp.concatenate([one.ravel() for one in parts.values()])
        found = jnp.asarray(found, dtype)
        return found.ravel(), found

    _check_indices(fn, fit.coef)
    jacobian, estimate = jax.jacfwd(values, has_aux=True)(fit.coef)
    r = as_setting("r", r, dtype, ndim=np.ndim(r))
    if r.shape not in ((), estimate.shape):
        raise ValueError(f"r must be one number or have shape {estimate.shape}; got {r.shape}.")
    level = as_setting("level", level, dtype, above=0, below=1)
    return _named(estimates(fit, estimate, flat(jacobian), r, level), fit, rows or None)


def _with_covariance(name: str, fit: Any) -> Fit:
    if not isinstance(fit, Fit) or not hasattr(fit, "cov"):
        raise TypeError(f"{name} takes a fit that has a covariance; got a {type(fit).__name__}.")
    return fit


def _check_indices(fn: Callable[[Any], Any], coef: Any) -> None:
    """Try ``fn`` on NumPy's arrays, since JAX reads an index past the end as the last one."""
    try:
        with np.errstate(all="ignore"):
            fn(jax.tree.map(lambda one: np.ones(one.shape, one.dtype), coef))
    except IndexError as error:
        raise ValueError(f"fn reads past the end of coef, which counts from 0: {error}") from None
    except (AttributeError, TypeError):
        pass  # It needs what only JAX's arrays have.


def _named(result: Estimates, fit: Fit, rows: Sequence[str] | None) -> Estimates:
    if not is_eager():
        return result
    return with_labels(result, Labels(rows=rows, response=fit.labels.response))


@kernel("shape", rows="fit")
def _contrast(
    fit: Fit, R: Matrix, shift: Any, r: Vector, level: Scalar, shape: tuple[int, ...]
) -> Estimates:
    estimate = jnp.where(R != 0, R * flat(fit.coef)[None], 0).sum(axis=1) + shift
    return estimates(fit, estimate.reshape(shape), R, r.reshape(shape), level)


@kernel(rows="fit")
def estimates(fit: Any, estimate: Array, jacobian: Matrix, r: Array, level: Scalar) -> Estimates:
    """Finish estimates of any shape, whose entries have the ``(q, p)`` ``jacobian`` in ``coef``."""
    linear = isinstance(fit, InferenceFit)
    stderr, df = fit.contrast_stderr(jacobian) if linear else stderr_from_cov(fit, jacobian)
    aliased = jnp.any((jacobian != 0) & fit.aliased_coef()[None], axis=1)
    value, df = nan_unless(~aliased, estimate.ravel()), df + jnp.zeros_like(stderr)
    exact = has(fit.status, Status.EXACT_FIT)
    stderr = nan_unless(jnp.isfinite(value) & ((stderr > 0) | exact), stderr)
    # A coefficient that the estimates do not involve may lack a robust standard error.
    status = without_sandwich(fit).status | (fit.status & ~Status.DEGENERATE.value)
    status |= flag(jnp.any(aliased), Status.RANK_DEFICIENT) | flag(
        jnp.isnan(level), Status.INVALID_INPUT
    )
    status |= flag(jnp.any(jnp.isnan(stderr) & ~aliased), Status.DEGENERATE)
    if linear and fit.cov_type in FEWEST_CLUSTERS:
        count = fit.effective_clusters(jacobian @ fit.design_basis().transform)
        status |= flag(
            jnp.any((count < FEWEST_CLUSTERS[fit.cov_type]) & (stderr > 0)), Status.TOO_FEW_ROWS
        )
    gap, limits = value - r.ravel(), t_interval(value, stderr, df, level)
    fields = {
        "estimate": value,
        "stderr": stderr,
        "low": limits[:, 0],
        "high": limits[:, 1],
        "statistic": t_ratios(gap, stderr),
        "pvalue": t_pvalues(gap, stderr, df),
        "df": df,
    }
    shaped = {name: one.reshape(estimate.shape) for name, one in fields.items()}
    return Estimates(**shaped, level=level, status=status)
