import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import FitWarning, LocalPolynomial, PenalizedSpline, SmoothingSpline
from jaxreg.smoothing import _kernels
from tests.smoothing import dense
from tests.smoothing.dense import N, W, X, Y, Z, close

KNOTS = np.array([4.0, 6.0, 8.0, 10.0])
SMOOTHERS = {
    "local": (LocalPolynomial(0.8), lambda x, w: dense.local(x, w, x, 0.8)),
    "spline": (SmoothingSpline(0.3), lambda x, w: dense.spline(x, w, x, 0.3)),
    "powers": (
        PenalizedSpline(0.3, 1, KNOTS),
        lambda x, w: dense.penalized_spline(x, w, x, 0.3, KNOTS, 1),
    ),
}


def without(w, j):
    return w * (np.arange(len(w)) != j)


def refits(matrix, Z, x, y, w, speckman):
    """Return the exact measures by fitting once for each row."""

    def fit(w):
        S = matrix(x, w)
        A, H = dense.partial_linear(S, Z, w, speckman)
        rough = Z - S @ Z
        return A @ y, H @ y, w @ (y - H @ y) ** 2, rough.T * w @ rough, H, np.trace(H - Z @ A)

    (n, p), (coef, fitted, rss, gram, H, curve_df) = Z.shape, fit(w)
    edf = np.trace(H)
    s2 = rss / (n - edf)
    deleted = [fit(without(w, j))[:4] for j in range(n)]
    coefs, fits, sums, grams = map(np.array, zip(*deleted, strict=True))
    dfbeta, moved = coef - coefs, fitted - fits
    return {
        "dfbeta": dfbeta,
        "cook_coef": np.sum(dfbeta @ gram * dfbeta, axis=1) / (p * s2),
        "cook_smooth": w * (np.diag(moved) - np.sum(Z * dfbeta, axis=1)) ** 2 / (s2 * curve_df),
        "cook": moved**2 @ w / (s2 * edf),
        "pena": np.sum(moved**2, axis=0) / (p * s2 * H**2 @ (1 / w)),
        "covratio": (sums / (n - 1 - edf) / s2) ** p * np.linalg.det(gram) / np.linalg.det(grams),
    }


def measures(kind, method="speckman", exact=True, Z=Z, x=X):
    fit = jaxreg.partial_linear(Z, x, Y, SMOOTHERS[kind][0], method=method, weights=W)
    return jaxreg.influence(fit, exact=exact)


def test_diabetes_equals_the_published_table():
    (X, y), path = jaxreg.datasets.diabetes(), dense.REFERENCE / "diabetes_published.csv"
    published = np.genfromtxt(path, delimiter=",", names=True)
    fit = jaxreg.partial_linear(X[:, 1], X[:, 0], y, LocalPolynomial(5.6))
    result = jaxreg.influence(fit)
    for name in published.dtype.names:
        values = fit.residuals if name == "residual" else getattr(result, name)
        tolerance = 0.004 if name == "covratio" else 1e-4
        np.testing.assert_allclose(values, published[name], 0, tolerance, err_msg=name)

    # The table's scaling of Pena's measure is unknown, so that comes from its formula.
    x, ones, e = X[:, 0], np.ones(len(y)), np.asarray(fit.residuals)
    S = dense.local(x, ones, x, 5.6)
    rough, H = X[:, 1] - S @ X[:, 1], dense.partial_linear(S, X[:, 1:], ones)[1]
    linear = np.outer(rough, rough) / (rough @ rough)
    shifts = [(S - dense.local(x, without(ones, j), x, 5.6)) @ y for j in range(len(y))]
    moved = linear * e / (1 - np.diag(linear)) + np.transpose(shifts)
    close(result.pena, np.sum(moved**2, axis=1) / (fit.scale**2 * np.sum(H**2, axis=1)))
    close(result.dfbeta[:, 0], rough * e / (rough @ rough - rough**2))
    cook = np.asarray(result.cook)
    limit = np.median(cook) + 4.5 * np.median(abs(cook - np.median(cook)))
    assert np.array_equal(result.flags()["cook"], cook > limit)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, method",
    [("local", "speckman"), ("local", "penalized"), ("spline", "speckman"), ("powers", "mixed")],
)
def test_exact_deletion_equals_refits(kind, method):
    result = measures(kind, method, exact=method == "speckman")
    assert result.exact
    for name, expected in refits(SMOOTHERS[kind][1], Z, X, Y, W, method == "speckman").items():
        close(getattr(result, name), expected, 1e-9)


def test_exact_deletion_of_isolated_rows():
    x = X.copy()
    x[:3] = 15.0, 18.5, 19.0
    result = measures("local", x=x)
    for name, expected in refits(SMOOTHERS["local"][1], Z, x, Y, W, True).items():
        close(getattr(result, name), expected, 1e-8)


@pytest.mark.parametrize("kind", ["local", "spline"])
def test_a_one_member_category_is_flagged_and_spoils_no_other_row(kind):
    dummy = np.column_stack([Z[:, 0], np.arange(N) == 5])
    with pytest.warns(FitWarning, match=r"rows \[5\] have leverage 1"):
        result = measures(kind, Z=dummy)
    assert np.array_equal(np.flatnonzero(np.isnan(result.cook)), [5])
    A, A_7 = (
        dense.partial_linear(SMOOTHERS[kind][1](X, w), dummy, w)[0] for w in (W, without(W, 7))
    )
    close(result.dfbeta[7], (A - A_7) @ Y)


def test_smoother_measures_in_blocks_equal_refits(monkeypatch):
    # Ten rows to a block leave the last one padded.
    monkeypatch.setattr(_kernels, "block_pairs", lambda: 10 * N)
    fit = jaxreg.smooth(X, Y, LocalPolynomial(1.1, 2), weights=W)
    result, S = jaxreg.influence(fit), dense.local(X, W, X, 1.1, 2)
    moved = np.array([(S - dense.local(X, without(W, j), X, 1.1, 2)) @ Y for j in range(N)])
    e, room = W**0.5 * (Y - S @ Y), 1 - np.diag(S)
    unit = e @ e / room.sum() * np.trace(S)
    close(result.cook, moved**2 @ W / unit)
    close(result.cook_short, W * np.diag(moved) ** 2 / unit)
    close(result.pena, np.sum(moved**2, axis=0) / (unit * S**2 @ (1 / W)))
    close(result.dffit, W**0.5 * np.diag(moved))
    close(result.press_residual, e / room)
    close(result.rstandard, e / np.sqrt(e @ e / room.sum() * room))


@pytest.mark.slow
def test_calibrate_finds_a_planted_outlier():
    y = Y + 3 * (np.arange(N) == 11)
    fit = jaxreg.partial_linear(Z, X, y, SMOOTHERS["local"][0], weights=W)
    flags = jaxreg.calibrate(fit, jax.random.key(0), replicates=199).flags
    assert np.array_equal(np.flatnonzero(flags["hadi"]), [11])
