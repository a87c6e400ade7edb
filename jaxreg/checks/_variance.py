"""Tests of constant error variance."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import Data, Mask, Matrix, Scalar, Status, Vector, epsilon, flag
from jaxreg._inputs import as_choice, as_setting, by_name, clean, method, same_rows
from jaxreg._model import Fit, LinearFit
from jaxreg._numerics import divide
from jaxreg._numerics.distributions import chi2_sf, f_sf
from jaxreg._runtime import kernel
from jaxreg.checks._auxiliary import regress, standardize
from jaxreg.checks._check import (
    ALTERNATIVES,
    Alternative,
    Check,
    Residuals,
    as_residuals,
    centered,
    conclude,
    scaled_residuals,
    tail,
)
from jaxreg.checks._rows import (
    as_groups,
    as_ordering,
    as_variables,
    group_numbers,
    group_sums,
    sequence,
)
from jaxreg.linalg.internal import least_squares, orthonormalize
from jaxreg.linear import OLSFit
from jaxreg.linear.internal import as_least_squares

_MAX_WHITE_COLUMNS = 2000


@method
def breusch_pagan(fit: Fit, Z: Data | None = None, studentize: bool = True) -> Check:
    """Test whether the error variance depends on ``Z``, by Breusch and Pagan's score test.

    See Breusch and Pagan (1979).

    Args:
        fit: a fit of one equation.
        Z: ``(n, q)`` or ``(n,)`` variables without a constant, or columns' names; by default
            the regressors.
        studentize: use Koenker's ``n R**2`` of ``e**2`` on ``Z``, which needs no normal
            errors. Otherwise half the regression sum of squares of ``e**2 / (RSS / n)``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.checks.breusch_pagan(fit).pvalue.round(3))
    0.18
    """
    source = as_residuals("breusch_pagan", fit)
    return _score_test(
        source, as_variables("breusch_pagan", fit, Z), bool(studentize), quadratic=False
    )


@method
def white(fit: LinearFit, Z: Data | None = None) -> Check:
    """Test for unequal error variance of any form, by White's test.

    The statistic is ``n R**2`` of ``e**2`` on the regressors, their squares and their
    products. ``df`` is the rank of that design less 1, so squared dummies do not count.
    ``Z``, as in ``breusch_pagan``, takes the place of the regressors. See White (1980).

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.checks.white(jaxreg.ols(X, y)).df)
    9.0
    """
    source, X = as_residuals("white", fit), as_variables("white", fit, Z)
    columns = X.shape[1] * (X.shape[1] + 3) // 2
    if columns > _MAX_WHITE_COLUMNS:
        raise ValueError(
            f"white would regress on {columns} columns, above the limit of {_MAX_WHITE_COLUMNS}; "
            "pass fewer variables, such as the fitted values, as Z."
        )
    return _score_test(source, X, studentize=True, quadratic=True)


@method
def goldfeld_quandt(
    fit: OLSFit,
    order_by: Data | None = None,
    drop: Data = 0,
    *,
    alternative: Alternative = "greater",
) -> Check:
    """Test whether the error variance changes along an ordering, by refitting both ends.

    The statistic is the upper end's residual variance over the lower end's. It has an exact
    F distribution for normal errors. An odd row goes to the upper end. See Goldfeld and Quandt
    (1965).

    Args:
        fit: a least-squares fit.
        order_by: ``(n,)`` numbers or dates, ``"fitted"``, or a regressor's name; by default
            the order of the rows.
        drop: how many middle rows to leave out; below 1, their share of all rows.
        alternative: ``"greater"`` for variance that rises, ``"less"`` or ``"two-sided"``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.checks.goldfeld_quandt(fit, "fitted", drop=3).df)
    [5. 5.]
    """
    as_least_squares("goldfeld_quandt", fit)
    as_choice("alternative", alternative, ALTERNATIVES)
    drop = as_setting("drop", drop, fit.coef.dtype, at_least=0)
    return _goldfeld_quandt(fit, as_ordering(fit, fit.weights, order_by), drop, alternative)


@method
def bartlett(fit: Fit | Data, groups: Data) -> Check:
    """Test for equal residual variance in ``groups``, ``(n,)`` labels or a column's name.

    With ``v`` each group's degrees of freedom, the statistic is ``sum(v * log(pooled variance
    / group variance))`` over Bartlett's correction. It relies on normal errors. See Bartlett
    (1937).

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.checks.bartlett(jaxreg.ols(X, y), X[:, 0] > 58).df)
    1.0
    """
    source = as_residuals("bartlett", fit)
    groups = by_name("groups", groups, fit)
    same_rows(fit=fit, groups=groups)
    return _bartlett(source, as_groups(groups, source.weights))


@kernel("studentize", "quadratic", rows="source Z")
def _score_test(source: Residuals, Z: Matrix, studentize: bool, quadratic: bool) -> Check:
    """Regress squared residuals on ``Z``, or on all its terms to the second degree."""
    e, used, n, status = scaled_residuals(source, Z)
    ones = used.astype(e.dtype)
    Z = standardize(jnp.where(jnp.isfinite(Z), Z, 0), ones.astype(Z.dtype)).astype(e.dtype)
    if quadratic:
        first, second = np.triu_indices(Z.shape[1])
        Z = jnp.concatenate([Z.T, Z.T[first] * Z.T[second]]).T
    fitted = regress(centered(e * e, used), ones[:, None], Z, used, noise=16 * epsilon(e))
    statistic = fitted.score(n) if studentize else fitted.explained / 2
    varies = fitted.explained + fitted.left > n * (64 * epsilon(e)) ** 2
    name = "Studentised Breusch-Pagan test" if studentize else "Breusch-Pagan test"
    check = Check(
        statistic=statistic,
        pvalue=chi2_sf(statistic, fitted.df),
        df=fitted.df,
        status=status,
        name="White's test" if quadratic else name,
        alternative="the error variance is not constant",
        _needs="a variable that is not constant, more rows than its auxiliary regression has "
        "columns, and residuals that differ in size",
    )
    return conclude(check, fitted.defined & (varies | (not studentize)))


@kernel("alternative", rows="fit key")
def _goldfeld_quandt(
    fit: OLSFit, key: Vector | None, drop: Scalar, alternative: Alternative
) -> Check:
    _, used, n, status = scaled_residuals(fit, *([] if key is None else [key]))
    (X, y), w, _ = clean(fit.weights, fit.X, fit.y)
    order = sequence(used, key)
    place = jnp.zeros_like(y).at[order].set(jnp.arange(len(y), dtype=y.dtype))
    middle = jnp.where(drop < 1, drop * n, drop)
    # The small excess keeps a share such as 0.2 * n from rounding to just below a whole number.
    lower, upper = jnp.floor(jnp.stack([n - middle, n + middle]) / 2 + 0.01)

    def refit(rows: Mask) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        part = jnp.where(rows, w, 0)
        basis = orthonormalize(X, part, fit.intercept)
        _, e, exact = least_squares(basis, X, y, part)
        df = (jnp.sum(part > 0) - basis.rank).astype(y.dtype)
        ill = basis.status & Status.ILL_CONDITIONED.value
        return divide(jnp.sum(part * e * e), df), df, exact, ill

    variance, df, exact, ill = jax.vmap(refit)(jnp.stack([place >= upper, place < lower]))
    ratios = divide(variance, variance[::-1])
    greater, less = f_sf(ratios, df, df[::-1])
    change = {"greater": "rises", "less": "falls", "two-sided": "changes"}[alternative]
    check = Check(
        statistic=ratios[0],
        pvalue=tail(alternative, less=less, greater=greater),
        df=df,
        status=status | ill[0] | ill[1] | flag(jnp.isnan(drop), Status.INVALID_INPUT),
        name="Goldfeld-Quandt test",
        alternative=f"the error variance {change} along the ordering",
        _needs="more rows than coefficients at each end, and no exact fit there; drop fewer rows",
    )
    return conclude(check, jnp.all((df > 0) & ~exact))


@kernel(rows="source groups")
def _bartlett(source: Residuals, groups: Vector) -> Check:
    e, used, n, status = scaled_residuals(source, groups)
    numbers = group_numbers(groups[:, None], used)
    size = group_sums(used.astype(e.dtype), numbers)
    deviation = jnp.where(used, e - divide(group_sums(e, numbers), size)[numbers], 0)
    squares = group_sums(deviation * deviation, numbers)
    usable = (size > 1) & (squares > (4 * epsilon(e)) ** 2 * group_sums(e * e, numbers))
    v = jnp.where(usable, size - 1, 0)
    df, pooled_df = jnp.sum(size > 0).astype(e.dtype) - 1, jnp.sum(v)
    ratios = divide(divide(jnp.sum(squares), pooled_df) * v, jnp.where(usable, squares, 0), 1)
    correction = 1 + divide(jnp.sum(divide(1, v)) - divide(1, pooled_df), 3 * df)
    statistic = jnp.sum(v * jnp.log(ratios)) / correction
    check = Check(
        statistic=statistic,
        pvalue=chi2_sf(statistic, df),
        df=df,
        status=status,
        name="Bartlett's test",
        alternative="the error variance differs between groups",
        _needs="at least two groups, each with at least two different residuals",
    )
    return conclude(check, (df > 0) & jnp.all(usable | (size == 0)))
