import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxreg
from jaxreg import Status, gm_estimate, lms, lts, mm_estimate, s_estimate
from jaxreg.losses import Bisquare, Huber
from tests.robust.breakdown.padding import KEY, SETS, clean_data, fit, reference_set

pytestmark = pytest.mark.slow

every_estimator = pytest.mark.parametrize(
    "estimator", [lts, lms, s_estimate, mm_estimate, gm_estimate], ids=lambda f: f.__name__
)


def design(X):
    return np.column_stack([np.ones(len(X)), X])


def median_objective(estimator, name, keys):
    fits = [fit(estimator, *reference_set(name), key=jax.random.key(i)) for i in range(keys)]
    return np.median([one.objective for one in fits])


@pytest.mark.parametrize("name", SETS)
def test_objectives_are_no_worse_than_those_of_robustbase_and_mass(name):
    theirs = SETS[name]
    assert median_objective(lts, name, 11) <= min(theirs["lts"], theirs["lts_mass"]) * (1 + 1e-9)
    assert median_objective(lms, name, 3) <= theirs["lms"] * (1 + 1e-9)


@pytest.mark.parametrize("name", SETS)
def test_s_and_mm_agree_with_lmrob(name):
    X, y = reference_set(name)
    s, mm, theirs, p = fit(s_estimate, X, y), fit(mm_estimate, X, y), SETS[name], X.shape[1] + 1
    # lmrob rounds the constant 1.547645 to 1.54764.
    np.testing.assert_allclose([s.scale, mm.scale], theirs["scale"], 5e-6)
    np.testing.assert_allclose([s.coef[:p], mm.raw_coef[:p]], [theirs["s_coef"]] * 2, 1e-6)
    np.testing.assert_allclose(mm.coef[:p], theirs["mm_coef"], 3e-5)
    size = np.sqrt(np.diag(theirs["mm_cov"]))
    np.testing.assert_allclose(
        (mm.cov[:p, :p] - theirs["mm_cov"]) / np.outer(size, size), 0, 0, 1e-4
    )


def test_lts_reaches_the_published_optimum_of_stackloss():
    found = fit(lts, *jaxreg.datasets.stackloss())
    assert (found.h, found.objective.round(6)) == (13, 2.932391)


@pytest.mark.parametrize("h", [7, 9, 11])
def test_lts_and_lms_match_brute_force(h):
    X, y = clean_data(3, 11)
    X = X[:, :2]
    D = design(X)
    subsets = map(list, itertools.combinations(range(11), h))
    least = min(np.linalg.lstsq(D[rows], y[rows])[1][0] for rows in subsets)
    np.testing.assert_allclose(fit(lts, X, y, h=h).objective, least, 1e-10)

    # The optimum is the minimax fit of some p + 1 rows.
    levels = []
    for rows in map(list, itertools.combinations(range(11), 4)):
        e = y[rows] - D[rows] @ np.linalg.lstsq(D[rows], y[rows])[0]
        coef = np.linalg.lstsq(D[rows], y[rows] - np.sign(e) * (e @ e) / np.abs(e).sum())[0]
        levels.append(np.sort((y - D @ coef) ** 2)[h - 1])
    np.testing.assert_allclose(fit(lms, X, y, h=h).objective, min(levels), 1e-10)


@pytest.mark.parametrize("estimator", [lts, lms])
def test_scales_and_reweighting_follow_their_definitions(estimator):
    X, y = clean_data()
    y[:15] += 5
    w = np.linspace(0.5, 2, 100)
    found = fit(estimator, X, y, w, correction=False)
    D, z = design(X) * np.sqrt(w)[:, None], y * np.sqrt(w)
    squares = (z - D @ found.raw_coef) ** 2
    assert found.h == found.support.sum() == 53
    if estimator is lts:
        edge = stats.norm.ppf(0.5 + 0.53 / 2)
        objective = np.sort(squares)[:53].sum()
        scale = np.sqrt(objective / 53 / stats.truncnorm(-edge, edge).var())
    else:
        objective = np.sort(squares)[52]
        scale = (1 + 5 / 94) * np.sqrt(objective) / stats.norm.ppf(0.75)
    np.testing.assert_allclose([found.objective, found.raw_scale], [objective, scale], 1e-9)
    kept = squares <= (2.5 * scale) ** 2
    coef, (rss,), *_ = np.linalg.lstsq(D[kept], z[kept])
    scale = np.sqrt(rss / (kept.sum() - 6) / stats.truncnorm(-2.5, 2.5).var())
    np.testing.assert_allclose([*found.coef, found.scale], [*coef, scale], 1e-9)
    np.testing.assert_array_equal(found.kept, kept)
    np.testing.assert_array_equal(found.outliers, abs(z - D @ coef) > 2.5 * scale)


@pytest.mark.parametrize("breakdown", [0.5, 0.25, 0.05])
def test_s_scale_solves_its_equation_with_a_consistent_constant(breakdown):
    def rho(z, c):
        return 1 - (1 - np.minimum((z / c) ** 2, 1)) ** 3

    grid = np.linspace(-12, 12, 24001)
    mass = stats.norm.pdf(grid) / 1000
    c = optimize.brentq(lambda c: rho(grid, c) @ mass - breakdown, 1, 20)
    found = fit(s_estimate, *clean_data(), breakdown=breakdown)
    np.testing.assert_allclose(rho(found.residuals / found.scale, c).sum(), breakdown * 94, 1e-8)


@pytest.mark.parametrize(("form", "loss"), [("schweppe", Bisquare()), ("mallows", Huber())])
def test_gm_solves_its_equation_and_has_the_sandwich_covariance(form, loss):
    X, y = clean_data()
    X[:10, 0] += 6
    y[:5] += 6
    found = fit(gm_estimate, X, y, form=form, loss=loss)
    v, D = found.leverage_weights, design(X)
    assert v[:10].max() < 0.9 and np.mean(v[10:] == 1) > 0.9

    def scores(coef):
        z = (y - D @ coef) / found.scale / (v if form == "schweppe" else 1)
        bisquare = z * np.maximum(1 - (z / 4.685) ** 2, 0) ** 2
        return (v * (bisquare if form == "schweppe" else np.clip(z, -1.345, 1.345)))[:, None] * D

    np.testing.assert_allclose(scores(found.coef).sum(axis=0), 0, atol=1e-8)
    slope = optimize.approx_fprime(found.coef, lambda coef: scores(coef).sum(axis=0))
    effects = np.linalg.solve(slope, scores(found.coef).T)
    np.testing.assert_allclose(found.cov, effects @ effects.T, atol=1e-8)


@every_estimator
@pytest.mark.parametrize("distance", [10, 1e12])
def test_survives_forty_percent_bad_leverage_points(estimator, distance):
    X, y = clean_data(1)
    X[:40] += distance * np.array([1, -1, 1, 0, 0])
    y[:40] -= 5 * distance
    found = fit(estimator, X, y)
    assert found.status == 0 and found.outliers[:40].all() and found.outliers[40:].sum() <= 3
    np.testing.assert_allclose(found.coef, 1, atol=0.3)


@every_estimator
def test_equivariance_also_at_extreme_scales_and_offsets(estimator):
    X, y = clean_data(2)
    y[:20] += 8
    units, tilt = np.array([1e8, 1e-8, 1, -3, 1]), np.arange(5.0)
    base = fit(estimator, X, y)
    for factor in (1e8, -1e-8):
        moved = fit(estimator, X * units + [0, 0, 2020, 0, 0], factor * (y + X @ tilt))
        np.testing.assert_allclose(moved.coef[1:] * units / factor - tilt, base.coef[1:], 1e-8)
        np.testing.assert_allclose(moved.scale / abs(factor), base.scale, 1e-8)
        np.testing.assert_array_equal(moved.outliers, base.outliers)
        if hasattr(base, "stderr"):
            np.testing.assert_allclose(
                moved.stderr[1:] * abs(units / factor), base.stderr[1:], 1e-7
            )


@every_estimator
@pytest.mark.parametrize("coef", [[0.1, 2, -3, 0.7, 0, 1], [7.3, 0, 0, 0, 0, 0], [0] * 6])
@pytest.mark.parametrize("off", [0, 35])
def test_most_rows_on_a_line_give_that_line(estimator, coef, off):
    X, noise = clean_data()
    y = design(X) @ coef + (np.arange(100) < off) * (noise + 0.1)
    found = fit(estimator, X, y)
    assert (found.status, found.scale) == (Status.EXACT_FIT, 0)
    np.testing.assert_allclose(found.coef, coef, atol=1e-13)
    np.testing.assert_array_equal(found.outliers, np.arange(100) < off)


@every_estimator
def test_tiny_noise_is_no_exact_fit(estimator):
    X, y = clean_data()
    found = fit(estimator, X, 1 + X.sum(axis=1) + 1e-10 * (y - 1 - X.sum(axis=1)))
    assert found.status == 0 and 3e-11 < found.scale < 7e-11


@every_estimator
def test_rare_dummies_and_ties(estimator):
    X, y = clean_data(4)
    X[:, 1], X[:, 2] = np.round(X[:, 1]), np.arange(100) % 2
    X[:, 3], X[:, 4] = np.arange(100) == 50, np.arange(100) > 92
    y = np.round(1 + X.sum(axis=1) + 0.3 * np.random.default_rng(0).normal(size=100), 1)
    y[:20] += 30
    found = fit(estimator, X, y)
    assert found.status == 0 and found.outliers[:20].all() and abs(found.residuals[50]) < 1e-9
    np.testing.assert_allclose(found.coef, 1, atol=0.8)
    np.testing.assert_array_equal(found.coef, fit(estimator, X, y).coef)


@every_estimator
def test_an_aliased_column_gives_the_reduced_model(estimator):
    X, y = clean_data()
    reduced = fit(estimator, X[:, :4], y)
    found = fit(estimator, np.insert(X[:, :4], 2, 3 + X[:, 0] - X[:, 1], axis=1), y)
    assert found.status == Status.RANK_DEFICIENT and found.coef[3] == 0
    np.testing.assert_array_equal(np.flatnonzero(found.aliased), [3])
    np.testing.assert_allclose(found.fitted, reduced.fitted, atol=1e-8)


@every_estimator
def test_too_few_rows_and_too_few_steps_are_flagged(estimator):
    found = fit(estimator, *clean_data(n=6))
    assert found.status == Status.TOO_FEW_ROWS and np.isnan(found.coef).all()
    assert fit(estimator, *clean_data(), max_iter=1).status == Status.NOT_CONVERGED


def test_messages_name_the_cause():
    X, y = clean_data()
    for h in (6, 101, 60.5):
        with pytest.raises(ValueError, match="h must be a whole number .* at most 100"):
            lts(X, y, key=KEY, h=h)
    with pytest.raises(ValueError, match="breakdown must be"):
        s_estimate(X, y, key=KEY, breakdown=0.6)
    with pytest.raises(ValueError, match="loss must be"):
        gm_estimate(X, y, key=KEY, loss="hubert")
    with pytest.raises(ValueError, match="each of columns must be at least 0 and at most 4"):
        gm_estimate(X, y, key=KEY, columns=[5])
    with pytest.warns(jaxreg.FitWarning, match="70 rows lie exactly on the fit"):
        mm_estimate(X, np.where(np.arange(100) < 30, y, 2), key=KEY)


def test_many_rows_are_screened_on_a_sample_that_zero_weights_do_not_change():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    y = 2 * x + rng.normal(size=1500)
    x[:500] += 10
    present = np.arange(1500) % 10 > 0

    def slope(order):
        options = {"weights": present[order], "intercept": False, "starts": 20}
        return lts(x[order], y[order], key=KEY, **options).raw_coef

    np.testing.assert_allclose(slope(slice(None)), 2, atol=0.2)
    np.testing.assert_allclose(slope(slice(None)), slope(np.argsort(~present, stable=True)), 1e-10)


def test_a_trimmed_fit_names_its_method():
    X, y = clean_data()
    for estimator, words in ((lts, "least trimmed squares"), (lms, "least median of squares")):
        found = fit(estimator, X, y)
        assert found.method == estimator.__name__ and words in found.summary()


def test_gm_takes_a_loss_by_name():
    X, y = clean_data()
    named, built = (fit(gm_estimate, X, y, loss=loss) for loss in ("bisquare", None))
    np.testing.assert_array_equal(named.coef, built.coef)


@pytest.mark.parametrize("estimator", [lts, lms])
@pytest.mark.parametrize(("n", "k"), [(20, 1), (20, 3), (30, 5)])
def test_small_clean_samples_give_the_scale_and_few_flags(estimator, n, k):
    samples = np.random.default_rng(n + k).normal(size=(200, n, k + 1))
    fits = [fit(estimator, one[:, 1:], one[:, 0]) for one in samples]
    assert np.mean([one.outliers[:n] for one in fits]) <= 0.035
    assert abs(np.mean([one.scale for one in fits]) - 1) < 0.05
