"""The entry point to the search, and its results."""

from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from jaxreg._base import (
    Array,
    Clusters,
    Data,
    Indices,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    flag,
    has,
    is_eager,
    per_coef,
    per_row,
    single,
    static,
    with_labels,
)
from jaxreg._inputs import (
    FIVE_PERCENT,
    as_alpha,
    as_choice,
    as_clusters,
    as_count,
    as_key,
    method,
)
from jaxreg._model import Errors, Fit, flat
from jaxreg._model.sandwich import without_sandwich
from jaxreg._model.terms import as_coefficient
from jaxreg._numerics import divide, nan_unless, safe_sqrt, t_interval
from jaxreg._numerics.branching import only_if
from jaxreg._runtime import kernel
from jaxreg.diagnostics.overturn._bound import MOST_SIZES
from jaxreg.diagnostics.overturn._by_refits import refitted, search_units
from jaxreg.diagnostics.overturn._centred import design_of, has_design
from jaxreg.diagnostics.overturn._exact import try_all, two_means
from jaxreg.diagnostics.overturn._goal import Change, Found, Goal, by_unit, reading, rows_of
from jaxreg.diagnostics.overturn._proof import lower_bound
from jaxreg.diagnostics.overturn._rank_one import needs_refits, search_rows
from jaxreg.montecarlo.internal import as_options, run_study

_ONE_IN = 10
"""By default, one row or cluster in so many may leave."""
_FEW_ROWS = 30

_FEW = 64


class OverturnRate(Result):
    """How often clean data are overturned by as few rows, from ``Sensitivity.calibrate``.

    Attributes:
        rate, mcse: that share of the usable replicates, and its Monte Carlo error.
        count: the number of rows or clusters that a replicate was allowed to lose.
        counts: ``(replicates,)`` how many each needed; -1 if that was more.
        failed: replicates that gave no usable fit and were left out.

    >>> found = jaxreg.sensitivity(jaxreg.ols(*jaxreg.datasets.stackloss()), 3, max_rows=5)
    >>> found.calibrate(jax.random.key(0), replicates=20).counts.shape
    (20,)
    """

    shown_fields = ("rate", "mcse", "count", "failed")

    rate: Scalar
    mcse: Scalar
    count: Scalar
    counts: Int[Array, " replicates"]
    failed: Scalar
    status: Scalar


class Sensitivity(Result):
    """The result of ``sensitivity``. With ``clusters``, all counts are of clusters.

    Attributes:
        found: whether a set within ``max_rows`` overturns the conclusion.
        dropped: ``(n,)`` marks the rows of that set.
        count: its size; -1 if none was found.
        coef, stderr: ``(p,)`` those of the refit without it; NaN if none was found.
        steps: ``(n,)`` rises with the order in which rows left; 0 for those that stay.
        separating: ``(n,)`` marks the smallest set that the search met without which the data are
            separated. Such a set never counts as a change; if no other does, the status says so.
        column, change, level, max_rows: the question.
        fit: the fit to all rows.

    >>> found = jaxreg.sensitivity(jaxreg.ols(*jaxreg.datasets.stackloss()), 3, max_rows=5)
    >>> print(found.count, found.lower_bound, found.certified)
    3 3 True
    """

    shown_fields = ("found", "count", "coef")
    input_fields = ("fit", "level")
    paddable = False

    found: Scalar
    dropped: Bool[Array, " n"] = per_row()
    count: Scalar
    coef: Float[Array, " p"] = per_coef()
    stderr: Float[Array, " p"] = per_coef()
    steps: Int[Array, " n"] = per_row()
    separating: Bool[Array, " n"] = per_row(shown=False)
    column: Scalar
    change: Change = static()
    level: Scalar
    max_rows: Scalar
    fit: Any
    status: Scalar
    _clusters: Clusters | None
    _too_few: Scalar
    """The size up to which the search itself has ruled out every set."""
    _most: int = static()

    @property
    def alpha(self) -> Scalar:
        """The size of the test, which ``level`` holds too."""
        return self.level

    @property
    def lower_bound(self) -> Scalar:
        """No smaller set can overturn the conclusion; 1 where nothing is proved.

        In least squares this takes O(n^2 p) time, when you ask for it, in blocks;
        above 11,585 rows, and for clusters, a weaker bound takes O(n log n).
        """
        # No bound passes a set that was found, so larger sets need no work.
        few = is_eager() and np.all(self.found) and np.max(self.count) <= _FEW
        return _lower_bound(self, _FEW if few else MOST_SIZES)

    @property
    def certified(self) -> Scalar:
        """Whether the set is proved to be a smallest one."""
        return _equal(self.lower_bound, self.count)

    def path(self, points: int = 50) -> tuple[Indices, Vector, Matrix]:
        """Refit as the set leaves, at up to ``points`` sizes from 0 to ``count``.

        Returns the sizes, the estimates, and their ``(points, 2)`` limits at ``1 - alpha``.
        """
        points = as_count("points", points, 2)
        if is_eager():
            points = min(points, max(int(single(self, "path").count), 0) + 1)
        return _path(self, points)

    @method
    def calibrate(
        self,
        key: Array,
        *,
        replicates: int = 999,
        errors: Errors | None = None,
        chunk_size: int | None = None,
        max_memory: int | None = None,
        mesh: Mesh | None = None,
        progress: bool | None = None,
    ) -> OverturnRate:
        """Simulate how often clean data from the fitted model are overturned by so few rows.

        A high rate says that the effect is weak beside the noise; a low one, that these data have
        rows that the model would not produce. If no set was found, ``max_rows`` may leave.
        ``errors`` is as in ``Fit.draw``, and the other options as in ``batch``.
        """
        options = as_options(chunk_size, max_memory, mesh, progress)

        # Other errors, or a few normal ones, may leave nearly all of their squares in one row.
        careful = (
            errors is not None
            or not is_eager()
            or int(np.sum(np.asarray(self.fit.weights) > 0)) < _FEW_ROWS
        )
        careful = careful or _needs_care(self.fit, self.column, self._clusters)

        def replicate(key: Array, result: Sensitivity) -> tuple[Scalar, Scalar]:
            fit = result.fit.refitted(result.fit.draw(key, errors), result.fit.weights)
            question = result.column, result.level, result._allowed(), result._clusters
            found = _sensitivity(
                fit, *question, result.change, result._most, exhaustive=False, careful=careful
            )
            # A separating set is an answer, but a separated fit is a failure.
            return (
                found.count,
                fit.status & Status.SEPARATED.value | found.status & ~Status.SEPARATED.value,
            )

        count = as_count("replicates", replicates)
        found = run_study(
            replicate,
            as_key(key),
            count,
            {"result": self},
            reduce=False,
            options=options,
            checkpoint=None,
        )
        return _rate(self, *found)

    def _allowed(self) -> Scalar:
        return jnp.where(self.found, self.count, self.max_rows)

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE:
            return "the coefficient is 0 or undefined, or it has no standard error to test it by"
        if flag is Status.SEPARATED and np.any(self.separating):
            return (
                "without the rows in separating the data are separated, so some estimate ceases "
                "to exist; that is not counted as a change, and firth=True keeps it finite"
            )
        if flag is Status.ILL_CONDITIONED:
            return "a refit did not confirm the set that the search found; use float64"
        return None


@method
def sensitivity(
    fit: Fit,
    column: Data | str,
    *,
    change: Change = "sign",
    alpha: Data | None = None,
    level: Data = FIVE_PERCENT,
    clusters: Data | None = None,
    max_rows: int | None = None,
) -> Sensitivity:
    """Find the fewest rows whose removal overturns a conclusion about one coefficient.

    The search gives an upper bound, and every set is confirmed by a true refit. A set that only
    leaves the coefficient undetermined never counts. ``lower_bound`` is the proof from below. See
    Broderick, Giordano and Meager (2020) and Rubinstein and Hopkins (2024).

    Args:
        fit: any regression fit.
        column: an index into ``coef``, or a coefficient's name.
        change: ``"sign"`` reverses the estimate. ``"significance"`` reverses the verdict of its t
            test, under the fit's own covariance. ``"significant_sign"`` makes it significant with
            the other sign.
        alpha: the size of the two-sided test.
        level: another name for ``alpha``.
        clusters: ``(n,)`` labels, or a column's name, to drop whole clusters.
        max_rows: the most rows, or clusters, to drop; by default a tenth of them, and at least 1.

    Returns:
        A ``Sensitivity``, whose ``summary()`` is a sentence.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(np.flatnonzero(jaxreg.sensitivity(fit, 2, change="significance").dropped))
    [12 20]
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"sensitivity takes a regression fit; got a {type(fit).__name__}.")
    if as_choice("change", change, get_args(Change)) != "sign" and not hasattr(fit, "stderr"):
        raise TypeError(f'{type(fit).__name__} has no standard errors; use change="sign".')
    level = as_alpha(alpha, level, fit.weights.dtype)
    groups = None if clusters is None else as_clusters(clusters, fit.weights, fit)
    units = len(fit.weights) if groups is None else groups.count
    most = (
        max(units // _ONE_IN, 1) if max_rows is None else min(as_count("max_rows", max_rows), units)
    )
    limit: Any = None if max_rows is None else np.int32(most)
    # Limits of one magnitude share a program.
    bound = 1 << (most - 1).bit_length()
    place = as_coefficient(column, fit)
    careful = _needs_care(fit, place, groups)
    result = _sensitivity(
        fit, place, level, limit, groups, change, bound, exhaustive=True, careful=careful
    )
    if not is_eager():
        return result
    return with_labels(result._replace(fit=fit, _clusters=groups), fit.derived_labels())


def dropped_units(result: Sensitivity) -> Clusters | None:
    """Return the clusters that a search drops whole; None if it drops rows."""
    return result._clusters


def _needs_care(fit: Fit, column: Scalar, clusters: Clusters | None) -> bool:
    """Spare an eager call on ordinary rows the refits, which double the time to compile."""
    if not is_eager() or clusters is not None or not has_design(fit):
        return True
    return bool(_has_gross_rows(fit, column))


@kernel(rows="fit")
def _has_gross_rows(fit: Fit, column: Scalar) -> Scalar:
    return needs_refits(design_of(fit, column, inference=False))


@kernel("change", "most", "exhaustive", "careful")
def _sensitivity(
    fit: Any,
    column: Scalar,
    level: Scalar,
    limit: Scalar | None,
    clusters: Clusters | None,
    change: Change,
    most: int,
    exhaustive: bool,
    careful: bool,
) -> Sensitivity:
    fixed, used = lax.stop_gradient(fit), fit.weights > 0
    goal = Goal.of(fixed, column, change, lax.stop_gradient(level))
    present = by_unit(used.astype(jnp.int32), clusters) > 0
    if limit is None:
        limit = jnp.maximum(jnp.sum(present, dtype=jnp.int32) // _ONE_IN, 1)
    estimate, stderr, _ = reading(fixed, column)
    invalid = jnp.isnan(level) | (column < 0) | (column >= len(flat(fit.coef)))
    invalid |= False if clusters is None else clusters.invalid(fit.weights)
    open_question = (jnp.abs(estimate) > 0) & ((stderr > 0) | (change == "sign"))
    failed = has(fit.status, Status.INVALID_INPUT) | invalid
    # A replicate that has no question takes no steps.
    size = jnp.where(open_question & ~failed, limit, 0)
    best, separating, too_few = _search(
        fixed, column, goal, clusters, size, len(present), most, exhaustive, careful
    )

    dropped = used & rows_of(best.steps > 0, clusters)
    refit, sound = refitted(fit, column, ~dropped, most if clusters is None else 0)
    proposed = best.size <= size
    found = proposed & sound & goal.is_met(*reading(lax.stop_gradient(refit), column))
    # Another coefficient's lack of a robust standard error has no bearing on this question.
    coef, status = (
        flat(refit.coef),
        without_sandwich(fit).status | (fit.status & ~Status.DEGENERATE.value),
    )
    return Sensitivity(
        found=found,
        dropped=dropped & found,
        count=jnp.where(found, best.size, -1),
        coef=nan_unless(found, coef),
        stderr=nan_unless(found, flat(getattr(refit, "stderr", jnp.full_like(coef, jnp.nan)))),
        steps=jnp.where(dropped & found, rows_of(best.steps, clusters), 0),
        separating=used & rows_of(separating.steps > 0, clusters),
        column=column,
        change=change,
        level=level,
        max_rows=limit,
        fit=fit,
        status=status
        | flag(invalid, Status.INVALID_INPUT)
        | flag(~open_question & ~failed, Status.DEGENERATE)
        | flag((separating.size <= size) & ~found, Status.SEPARATED)
        | flag(proposed & ~found, Status.ILL_CONDITIONED),
        _clusters=clusters,
        _too_few=too_few,
        _most=most,
    )


def _search(
    fit: Any,
    column: Scalar,
    goal: Goal,
    clusters: Clusters | None,
    size: Scalar,
    units: int,
    most: int,
    exhaustive: bool,
    careful: bool,
) -> tuple[Found, Found, Scalar]:
    """Return the best set of at most ``size``, any that separates, and the size that must fail."""
    best, too_few = Found(jnp.zeros(units, jnp.int32), size + 1), jnp.int32(0)
    if not has_design(fit, goal):
        return *search_units(fit, column, goal, clusters, best), too_few
    separating = best
    design = design_of(fit, column, inference=goal.change != "sign")
    if clusters is not None:
        best = search_units(fit, column, goal, clusters, best)[0]
    else:
        best = search_rows(design, goal, best, most, careful)
        if design.cov_type in (None, "classical"):
            # Every single row is judged exactly, by the first step or by a refit.
            too_few = jnp.minimum(best.size - 1, 1)
        if goal.change == "sign" and fit.intercept and fit.X.shape[1] == 1:
            best, proved = two_means(fit, column, goal, best)
            too_few = jnp.maximum(too_few, jnp.where(size > 0, proved, 0))
    if exhaustive:
        best, proved = try_all(design, goal, clusters, best, most)
        too_few = jnp.maximum(too_few, proved)
    return best, separating, too_few


@kernel("sizes")
def _lower_bound(result: Sensitivity, sizes: int) -> Scalar:
    if jnp.ndim(result.status):
        return jax.vmap(lambda one: _lower_bound(one, sizes))(result)
    known, fit = result._too_few + 1, lax.stop_gradient(result.fit)
    sound = ~has(result.status, Status.INVALID_INPUT | Status.DEGENERATE)
    goal = Goal.of(fit, result.column, result.change, lax.stop_gradient(result.level))
    return only_if(
        sound & (known != result.count),
        lambda: jnp.maximum(known, lower_bound(fit, result.column, goal, result._clusters, sizes)),
        known,
    )


@kernel()
def _equal(a: Array, b: Array) -> Array:
    return a == b


@kernel("points")
def _path(result: Sensitivity, points: int) -> tuple[Indices, Vector, Matrix]:
    clusters, count = result._clusters, jnp.maximum(result.count, 0)
    steps = result.steps
    if clusters is not None:
        steps = jax.ops.segment_max(steps, clusters.codes, clusters.count)
    ranks = jnp.argsort(jnp.argsort(jnp.where(steps > 0, steps, jnp.iinfo(jnp.int32).max)))
    shares = jnp.linspace(0, 1, points, dtype=result.level.dtype)
    sizes = jnp.round(shares * count.astype(shares.dtype)).astype(jnp.int32)

    def one(size: Scalar) -> tuple[Scalar, Vector]:
        refit, sound = refitted(result.fit, result.column, rows_of(ranks >= size, clusters))
        estimate, stderr, df = (a[None] for a in reading(refit, result.column))
        limits = t_interval(estimate, stderr, df, 1 - result.level)
        return nan_unless(sound, estimate[0]), nan_unless(sound, limits[0])

    estimates, limits = lax.map(one, sizes)
    return sizes, estimates, limits


@kernel()
def _rate(result: Sensitivity, counts: Indices, statuses: Array) -> OverturnRate:
    failures = Status.INVALID_INPUT | Status.NOT_CONVERGED | Status.DEGENERATE | Status.SEPARATED
    usable = ~has(statuses, failures)
    total = jnp.sum(usable, dtype=result.level.dtype)
    rate = divide(jnp.sum(usable & (counts > 0), dtype=total.dtype), total, jnp.nan)
    failed = jnp.sum(~usable, dtype=jnp.int32)
    return OverturnRate(
        rate=rate,
        mcse=safe_sqrt(rate * (1 - rate) / total),
        count=result._allowed(),
        counts=counts,
        failed=failed,
        status=result.status | flag(failed > 0, Status.NOT_CONVERGED),
    )
