"""What the fits of all generalised linear models share."""

from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxreg._base import (
    Array,
    Data,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    has,
    is_eager,
    name_rows,
    per_row,
    single,
)
from jaxreg._inputs import as_choice, as_key, linear_prediction, same_rows
from jaxreg._model import Derivatives, Errors, InferenceFit, OneStep, covariance_fields, row_fields
from jaxreg._model.deletion import one_step
from jaxreg._model.dependence import CLUSTERED
from jaxreg._model.estimable import nan_unless_estimable
from jaxreg._model.inference import t_limits, through_link
from jaxreg._model.linear import Scale
from jaxreg._model.sandwich import covering, without_sandwich
from jaxreg._numerics import divide, draw_by_row, nan_unless, safe_sqrt
from jaxreg._numerics.blocks import over_blocks
from jaxreg._numerics.distributions import normal_ppf
from jaxreg._numerics.masking import finite_rows
from jaxreg._runtime import kernel
from jaxreg._runtime.padding import by_new_rows
from jaxreg.families import Family, Link
from jaxreg.families.internal import name_of, with_slope
from jaxreg.generalized._inputs import as_column
from jaxreg.generalized._problem import Problem, Settings
from jaxreg.generalized._solve import Found
from jaxreg.linalg.internal import Basis

_QUANTILE_ROWS = 2**12
"""The rows whose tail probabilities are found at once; each takes a hundred nodes."""


class GeneralizedFit(InferenceFit):
    """What ``glm`` and ``robust_glm`` return. ``fitted`` holds the means.

    Tests are normal if the dispersion is 1, and Student's if it is estimated. Under
    ``Status.SEPARATED`` the fields are their limits: a coefficient that has none is NaN, and the
    others are those of the rows that are not ``separated``.

    Attributes:
        family, link: the objects; ``family.shape`` is a negative binomial's estimated shape.
        offset: ``(n,)`` as passed, or None.
        linear_predictor: ``(n,)`` with the offset.
        dispersion: 1, or else Pearson's statistic over ``df_resid``; ``scale`` is its root.
        deviance: the weighted sum of the unit deviances.
        rank: the number of coefficients that are not aliased.
        aliased: ``(p,)`` marks columns that depend on earlier ones.
        separated: ``(n,)`` marks the rows that the regressors predict perfectly.
        divergence: ``(p,)`` 1 or -1 where a coefficient goes to that infinity, and else 0. Where
            several directions separate the data, these are the signs of one.
        iterations: the solver's steps.

    >>> fit = jaxreg.glm([1, 2, 3, 4, 5], [0, 2, 1, 4, 7], "poisson")
    >>> print(fit.predict_interval([6]).round(1), fit.deviance_residuals.shape)
    [[ 5.  39.5]] (5,)
    """

    paddable = rough_step = True
    refit_rows = 500
    shown_fields = ("coef", "deviance")
    input_fields = ("X", "y", "weights", "offset", "link")

    family: Family
    link: Link
    offset: Float[Array, " n"] | None = per_row()
    linear_predictor: Float[Array, " n"] = per_row()
    dispersion: Scalar
    deviance: Scalar
    rank: Scalar
    aliased: Bool[Array, " p"]
    separated: Bool[Array, " n"] = per_row()
    divergence: Float[Array, " p"]
    iterations: Scalar
    _settings: Settings
    _anchor: Scalar
    _df: Scalar
    _z: Vector
    _span: Matrix
    _finite_coef: Vector
    """Coefficients that fit the rows which are not separated."""
    _finite_cov: Matrix

    @property
    def pearson_residuals(self) -> Array:
        """``(n,)`` ``(y - mean) * sqrt(weight / variance(mean))``; NaN in rows of weight 0."""
        return _residuals(self, "pearson")

    @property
    def deviance_residuals(self) -> Array:
        """``(n,)`` signed roots of each row's part of the deviance; NaN in rows of weight 0."""
        return _residuals(self, "deviance")

    @property
    def working_residuals(self) -> Array:
        """``(n,)`` ``y - mean`` on the scale of the linear predictor; NaN in rows of weight 0."""
        return _residuals(self, "working")

    def quantile_residuals(self, key: Array | None = None) -> Array:
        """Return ``(n,)`` residuals that are normal if the model holds (Dunn and Smyth, 1996).

        Each is the normal quantile of its response's fitted distribution function. Where that
        jumps, as for counts, ``key`` picks a point of the jump at random.
        """
        if self.family.discrete and key is None:
            raise ValueError("The quantile residuals of counts are random; pass a key.")
        return _quantile_residuals(
            single(self, "quantile_residuals"), None if key is None else as_key(key)
        )

    def has_distribution(self) -> bool:
        """Tell whether the family has a distribution function, as quantile residuals need."""
        return jax.eval_shape(type(self.family).tails, self.family, *[self.fitted] * 3) is not None

    def standardized_residuals(self) -> Array:
        """Return the Pearson residuals over ``scale``."""
        return _residuals(self, "standardized")

    def inverse_link(self, eta: Array) -> Array:
        return _mean(self.link, eta)

    def predict(self, X: Data, *, scale: Scale = "response", offset: Data | None = None) -> Array:
        """Return the ``(m,)`` means at new rows ``X`` (m, k), or on the ``"link"`` scale.

        A fit that has an offset needs one here, a number or ``(m,)``, unless its formula finds it
        in the new frame. What the fitted rows cannot determine is NaN.
        """
        on_link = as_choice("scale", scale, ("response", "link")) == "link"
        new = self.new_rows(X)
        coef = self.coef if self.whole_coef is None else self.whole_coef
        coef, lost = _limit(coef, self._finite_coef, self._span, self.status)
        eta = linear_prediction(coef, new, self.intercept)
        kept = _kept_weights(self.weights, self.separated)
        eta = nan_unless_estimable(eta, self.X, kept, lost, new, self.intercept)
        if (offset := self._new_offset(X, new, offset)) is not None:
            eta = _shifted(eta, offset)
        return eta if on_link else self.inverse_link(eta)

    def predict_interval(  # type: ignore[override]
        self,
        X: Data,
        level: Data = 0.95,
        *,
        kind: Literal["confidence"] = "confidence",
        scale: Scale = "response",
        offset: Data | None = None,
    ) -> Matrix:
        """Return ``(m, 2)`` limits for the means at rows ``X``; options as in ``predict``.

        They are Wald limits for the linear predictor, passed through the inverse link.
        """
        as_choice("kind", kind, ("confidence",))
        on_link = as_choice("scale", scale, ("response", "link")) == "link"
        eta = single(self, "predict_interval").predict(X, scale="link", offset=offset)

        def limits(new: Matrix, eta: Vector) -> Matrix:
            ends = t_limits(eta, *self.finite_part().prediction_stderr(new, None), level)
            return ends if on_link else through_link(self, eta, ends)

        return by_new_rows(limits, self.new_rows(X), eta)

    def draw(self, key: Array, errors: Errors | None = None) -> Array:
        """Draw a response from the family, at the fitted means; rows of weight 0 get 0."""
        if errors is not None:
            raise TypeError("A generalised linear model draws from its family; leave errors out.")
        return _draw(single(self, "draw"), as_key(key))

    def loss_derivatives(self) -> Derivatives:
        """Return the scores, with the expected information as the curvature."""
        return _derivatives(self)

    def one_step(self) -> OneStep:
        """Take Pregibon's (1981) step. It can fall far short of true deletion."""
        return _one_step(self)._replace(exact=False)

    def coef_df(self) -> Array:
        return super().coef_df() if self.cov_type in CLUSTERED else self._df

    def finite_part(self) -> Self:
        if is_eager() and not np.any(self.separated):
            return self
        return _finite_part(self)  # type: ignore[return-value]

    def is_lost_in(self, refit: Any) -> Scalar:
        more = jnp.any(refit.separated & ~self.separated)
        return super().is_lost_in(refit) | more

    def explain(self, flag: Status) -> str | None:
        if flag is Status.SEPARATED:
            return self._explain_separation()
        if flag is Status.NOT_CONVERGED and without_sandwich(self).status & flag:
            return (
                f"no solution within tol after {int(self.iterations)} steps; raise max_iter. If a "
                "mean has reached a bound of the family, choose another link, or firth=True"
            )
        if flag is Status.INVALID_INPUT:
            return f"an input is not finite, or y is not {self.family.requirement()}"
        return super().explain(flag)

    def _explain_separation(self) -> str:
        values = np.unique(np.asarray(self.y)[np.asarray(self.weights) > 0])
        if self.intercept and len(values) == 1:
            return f"the response is {values[0]:g} in every row, so there is no finite estimate"
        words = {1: " (to +infinity)", -1: " (to -infinity)", 0: ""}
        signs, names = np.asarray(self.divergence), self.coef_names()
        lost = [names[j] + words[int(signs[j])] for j in np.flatnonzero(np.isnan(self.coef))]
        rows = name_rows(self, self.separated)
        cure = "" if self.family.dispersed else "use glm with firth=True, or "
        return (
            f"the regressors predict {len(rows)} of the responses perfectly (rows "
            f"{', '.join(map(str, rows[:5]))}{', ...' * (len(rows) > 5)}), so there is no finite "
            f"estimate of {', '.join(lost[:10])}{' and more' * (len(lost) > 10)}; {cure}drop "
            "those columns or merge their levels"
        )

    def _new_offset(self, X: Data, new: Matrix, offset: Data | None) -> Vector | None:
        same_rows(X=X, offset=offset)
        if offset is not None:
            return as_column("offset", offset, np.ones(len(new), new.dtype))  # type: ignore[arg-type]
        find = getattr(self.labels.encode, "offset_in", None)
        if (found := find and find(X)) is None and self.offset is not None:
            raise ValueError(
                "The fit has an offset, so new rows need one too; pass offset=, which may be 0."
            )
        return None if found is None else found.astype(new.dtype)


class Live(NamedTuple):
    """A fit's data, with valid stand-ins of weight 0 in rows that are unused or separated."""

    y: Vector
    w: Vector
    eta: Vector

    @classmethod
    def of(cls, fit: GeneralizedFit) -> "Live":
        """Read a fit, or a batch of them."""
        live, anchor = (fit.weights > 0) & ~fit.separated, fit._anchor[..., None]
        return cls(
            y=jnp.where(live, fit.y, fit.link.inverse(anchor)),
            w=jnp.where(live, fit.weights, 0),
            eta=jnp.where(live, fit.linear_predictor, anchor),
        )


def shared_fields(
    data: tuple[Matrix, Vector, Vector, Vector | None],
    settings: Settings,
    problem: Problem,
    basis: Basis,
    found: Found,
    unit_cov: Matrix,
) -> tuple[dict[str, Any], Scalar]:
    """Return the fields of a ``GeneralizedFit`` but its status, and the flags of the outcome.

    ``unit_cov`` is the covariance of ``found.z`` for a dispersion of 1.
    """
    (X, y, weights, offset), rows = data, problem.rows
    family, link, x = problem.settings.family, problem.settings.link, found.span @ found.z
    eta, separated = problem.predictor(x), jnp.any(found.separated)
    at = problem.valid(eta)
    terms = family.terms(link, rows.y, at)
    n = jnp.sum(weights > 0, dtype=jnp.int32)
    df, dispersion = n - basis.rank, jnp.ones_like(x[0])
    outcome = basis.status | flag(separated, Status.SEPARATED)
    outcome |= flag(~found.converged, Status.NOT_CONVERGED)
    outcome |= flag(found.converged & (found.health < epsilon(x) ** 0.75), Status.ILL_CONDITIONED)
    if family.dispersed:
        pearson = jnp.sum(rows.w * divide(terms.score, safe_sqrt(terms.information)) ** 2)
        dispersion = divide(pearson, df.astype(x.dtype), jnp.nan)
        # A predictor is good to its last few bits, and a mean to about as many of its own.
        noise = 16 * epsilon(x) * (jnp.abs(at) + problem.can_separate())
        exact = (pearson <= jnp.sum(rows.w * terms.information * noise**2)) & ~separated
        outcome |= jnp.where(df > 0, flag(exact, Status.EXACT_FIT), flag(True, Status.TOO_FEW_ROWS))

    known = finite_rows(X) & (True if offset is None else jnp.isfinite(offset))
    # Beside separated rows, the prediction for a row that was left out may have no limit.
    known &= (weights > 0) | ~separated
    mean = link.inverse(jnp.where(found.separated, problem.anchor, eta))
    low, high = link.limits
    upper = rows.y >= high
    mean = nan_unless(known, jnp.where(found.separated, jnp.where(upper, high, low), mean))
    eta = jnp.where(found.separated, jnp.where(upper, jnp.inf, -jnp.inf), eta)
    # Only a response beyond the link's limit still differs from its mean there.
    beyond = found.separated & (rows.y != mean)
    units = jnp.where(beyond, family.deviance(rows.y, jnp.where(beyond, mean, link.inverse(at))), 0)
    coef, transform = basis.uncenter(basis.t @ x), basis.transform @ found.span
    defined = ~basis.aliased & ~found.infinite
    cov = dispersion * transform @ unit_cov @ transform.T
    fields = {
        "coef": nan_unless(~found.infinite, coef),
        **row_fields(X, y, weights, jnp.where(jnp.isfinite(y), y, 0) - mean, mean),
        "scale": safe_sqrt(dispersion),
        "intercept": basis.intercept,
        **covariance_fields(cov, defined),
        "df_resid": df,
        "family": family,
        "link": link,
        "offset": offset,
        "linear_predictor": nan_unless(known, eta),
        "dispersion": dispersion,
        "deviance": jnp.sum(rows.w * jnp.maximum(family.deviance_at(link, rows.y, at), 0))
        + jnp.sum(jnp.where(beyond, weights, 0) * units),
        "rank": basis.rank,
        "aliased": basis.aliased,
        "separated": found.separated,
        "divergence": found.direction,
        "iterations": found.iterations,
        "_settings": settings,
        "_anchor": problem.anchor,
        "_df": df.astype(x.dtype) if family.dispersed else jnp.full_like(dispersion, jnp.inf),
        "_z": found.z,
        "_span": found.span,
        "_finite_coef": coef,
        "_finite_cov": cov,
    }
    return fields, outcome


@kernel()
def _mean(link: Link, eta: Array) -> Array:
    eta = jnp.asarray(eta)
    return link.inverse(eta if jnp.issubdtype(eta.dtype, jnp.floating) else eta.astype(float))


@kernel()
def _shifted(eta: Array, offset: Vector) -> Array:
    return eta + offset.reshape((1,) * (eta.ndim - 1) + (-1,))


@kernel()
def _limit(coef: Array, finite: Array, span: Array, status: Array) -> tuple[Array, Array]:
    """Return coefficients for the rows that are not separated, and those that they leave open."""
    separated = has(status, Status.SEPARATED)[..., None]
    return jnp.where(separated & jnp.isnan(coef), finite, coef), jnp.all(span == 0, axis=-2)


@kernel()
def _finite_part(fit: GeneralizedFit) -> GeneralizedFit:
    coef, lost = _limit(fit.coef, fit._finite_coef, fit._span, fit.status)
    aliased = fit.aliased | (lost & jnp.any(fit.separated))
    own = covariance_fields(fit._finite_cov, ~aliased)
    # The jackknife has no changes of infinite coefficients.
    own = covering(fit, jnp.isnan(fit.coef) & ~aliased & (fit.cov_type != "CR3"), own)
    return fit._replace(
        coef=coef,
        weights=_kept_weights(fit.weights, fit.separated),
        aliased=aliased,
        separated=jnp.zeros_like(fit.separated),
        **own,
    )


@kernel()
def _kept_weights(weights: Array, separated: Mask) -> Array:
    return jnp.where(separated, 0, weights)


@kernel("kind")
def _residuals(fit: GeneralizedFit, kind: str) -> Array:
    if jnp.ndim(fit.status):
        return jax.vmap(lambda one: _residuals(one, kind))(fit)
    y, w, eta = Live.of(fit)
    terms, (mean, slope) = fit.family.terms(fit.link, y, eta), with_slope(fit.link.inverse, eta)
    if kind == "working":
        return nan_unless(w > 0, divide(terms.score, terms.information))
    if kind == "deviance":
        values = jnp.where(y > mean, 1, jnp.where(y < mean, -1, jnp.sign(terms.score)))
        values *= safe_sqrt(w * fit.family.deviance_at(fit.link, y, eta))
    else:
        values = divide(terms.score, safe_sqrt(terms.information))
        values *= safe_sqrt(w) * jnp.where(slope < 0, -1, 1)
    values = divide(values, fit.scale, jnp.nan) if kind == "standardized" else values
    return nan_unless(fit.weights > 0, values)


@kernel()
def _quantile_residuals(fit: GeneralizedFit, key: Any) -> Vector:
    (y, w, eta), family = Live.of(fit), fit.family
    live, w = w > 0, jnp.where(w > 0, w, 1) / fit.dispersion
    share = (
        draw_by_row(jax.random.uniform, key, fit.weights > 0).astype(w.dtype)
        if family.discrete
        else w
    )

    def block(rows: tuple[Vector, ...]) -> tuple[tuple[Vector, Vector], None]:
        y, mean, w, share = rows
        if (tails := family.tails(y, mean, w)) is None:
            raise TypeError(
                f"The {name_of(family)} family has no distribution function, and so no quantile "
                "residuals; use deviance_residuals."
            )
        if not family.discrete:
            return tails, None
        first = y * w < 0.5
        below, above = family.tails(jnp.where(first, y, y - 1 / w), mean, w)  # type: ignore[misc]
        below, above = jnp.where(first, 0, below), jnp.where(first, 1, above)
        return (
            below + share * (tails[0] - below),
            tails[1] + (1 - share) * (above - tails[1]),
        ), None

    lower, upper = over_blocks(block, (y, fit.link.inverse(eta), w, share), _QUANTILE_ROWS)[0]
    # A separated row's distribution is a single point.
    lower, upper = jnp.where(live, lower, share), jnp.where(live, upper, 1 - share)
    size = -normal_ppf(jnp.maximum(jnp.minimum(lower, upper), jnp.finfo(w.dtype).tiny ** 0.9))
    return nan_unless(fit.weights > 0, jnp.where(lower < upper, -size, size))


@kernel()
def _draw(fit: GeneralizedFit, key: Array) -> Vector:
    _, w, eta = Live.of(fit)
    mean, precision = fit.link.inverse(eta), jnp.where(w > 0, w, 1) / fit.dispersion
    # A sampler would loop for ever on a failed fit.
    known = jnp.isfinite(mean) & jnp.isfinite(precision)
    mean = jnp.where(known, mean, fit.link.inverse(fit._anchor))
    # With the rows in use first, each gets the same number whether others are deleted or weigh 0.
    used = fit.weights > 0
    place = jnp.where(used, jnp.cumsum(used) - 1, len(w) - jnp.cumsum(~used))
    packed = (jnp.zeros_like(w).at[place].set(a) for a in (mean, jnp.where(known, precision, 1)))
    drawn = fit.family.draw(key, *packed).astype(w.dtype)[place]
    return jnp.where(w > 0, nan_unless(known, drawn), jnp.where(fit.separated, fit.fitted, 0))


@kernel()
def _derivatives(fit: GeneralizedFit) -> Derivatives:
    y, w, eta = Live.of(fit)
    terms = fit.family.terms(fit.link, y, eta)
    return Derivatives(w * terms.score, w * terms.information, w * terms.information)


@kernel()
def _one_step(fit: GeneralizedFit) -> OneStep:
    score, curvature, working = fit.loss_derivatives()
    slope = with_slope(fit.link.inverse, Live.of(fit).eta)[1]
    return one_step(fit.X, score, curvature, intercept=fit.intercept, weights=working, slope=slope)
