import json
import pathlib

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose as close
from scipy import stats

import jaxreg

R = json.loads((pathlib.Path(__file__).parents[1] / "reference" / "instruments.json").read_text())
D = pd.DataFrame(R["data"])
MODEL = "y ~ x + [p + s ~ z1 + z2 + z3]"
COVARIANCES = {
    "classical": {},
    "HC0": {"cov_type": "HC0"},
    "HC1": {"cov_type": "HC1"},
    "CR1": {"cov_type": "CR1", "clusters": "firm"},
    "two_way": {"cov_type": "CR1", "clusters": ("firm", "year")},
    "HAC": {"cov_type": "HAC", "lags": 3},
}
weak = pytest.mark.filterwarnings("ignore:iv. The instruments are weak")


def iv(formula=MODEL, frame=D, **options):
    return jaxreg.formula.fit(jaxreg.iv, formula, frame, **options)


@pytest.mark.parametrize("kind", COVARIANCES)
@pytest.mark.parametrize("weights", [None, "w"])
def test_equals_r(kind, weights):
    fit, right = iv(weights=weights, **COVARIANCES[kind]), R["weighted" if weights else "plain"]
    close([*fit.coef, fit.scale, fit.r2], [*right["coef"], right["scale"], right["r2"]])
    close(fit.stderr, right[kind])


@pytest.mark.parametrize("weights", [None, "w"])
def test_diagnostics_equal_r(weights):
    fit, right = iv(weights=weights), R["weighted" if weights else "plain"]
    for one, name in (fit, "tests"), (fit.with_covariance("HC0"), "robust_tests"):
        stage, hausman, sargan = one.first_stage(), one.wu_hausman(), one.sargan()
        df, df_resid, statistic, pvalue = np.array(right[name], object).T
        close([*stage.statistic, hausman.statistic], statistic[:3].astype(float))
        close([*stage.pvalue, hausman.pvalue], pvalue[:3].astype(float), rtol=1e-6)
        assert [stage.df, hausman.df, sargan.df, hausman.df_resid] == [*df[1:], df_resid[2]]
        if not weights:
            close([sargan.statistic, sargan.pvalue], [statistic[3], pvalue[3]])


@pytest.mark.slow
def test_cr2_equals_club_sandwich_and_cr3_is_the_jackknife():
    fit = iv(cov_type="CR2", clusters="firm")
    close([fit.stderr, fit.coef_df()], [R["CR2"]["stderr"], R["CR2"]["df"]])
    close(fit.wald("p").pvalue, fit.pvalues[2])
    changes = np.array([fit.refit(weights=D.firm != g).coef - fit.coef for g in range(1, 13)])
    close(fit.with_covariance("CR3", clusters="firm").cov, changes.T @ changes * 11 / 12)


def test_hansen_equals_linearmodels():
    from linearmodels.iv import IVGMM

    data = D.y, D[["x"]].assign(one=1), D[["p", "s"]], D[["z1", "z2", "z3"]]
    close(iv().hansen().statistic, IVGMM(*data).fit().j_stat.stat)
    clustered = IVGMM(*data, weight_type="clustered", clusters=D.firm).fit()
    close(iv(**COVARIANCES["CR1"]).hansen().statistic, clustered.j_stat.stat)


def test_the_conditional_f_sees_instruments_that_cannot_tell_regressors_apart():
    frame = D.assign(s=D.p + D.w)
    with pytest.warns(jaxreg.FitWarning, match=r"weak.* p \(.* s \("):
        fit = iv(frame=frame)
    stage, left = fit.first_stage(), iv("p ~ x + [s ~ z1 + z2 + z3]", frame).residuals
    test = jaxreg.ols(D[["x", "z1", "z2", "z3"]], left).wald(["z1", "z2", "z3"])
    close(stage.conditional[0], test.statistic * 3 / 2)
    assert min(stage.statistic) > 30 and "instruments are weak" in fit.summary()


@weak
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["classical", "HC1", "HC3", "CR2", "CR3"])
def test_absorbed_effects_equal_dummies(kind):
    options = {"weights": "w", "cov_type": kind, "clusters": "firm" if kind[0] == "C" else None}
    fit = iv(f"{MODEL} | firm + year", **options)
    dummies = iv(f"{MODEL} + C(firm) + C(year)", **options) if kind != "CR3" else None
    if dummies is None:
        changes = np.array([fit.refit(weights=D.w * (D.firm != g)).coef for g in range(1, 13)])
        return close(fit.stderr**2, np.sum((changes - fit.coef) ** 2, axis=0) * 11 / 12)
    own = [dummies.coef_names().index(name) for name in fit.coef_names()]
    close([fit.coef, fit.stderr], [dummies.coef[np.array(own)], dummies.stderr[np.array(own)]])
    close(fit.first_stage().statistic, dummies.first_stage().statistic)
    if kind == "classical":
        close(fit.wu_hausman().pvalue, dummies.wu_hausman().pvalue)
        close(fit.predict(D[::-1]), dummies.fitted[::-1])
        assert fit.absorbed == ("firm", "year") and "firm" in fit.summary()


@weak
@pytest.mark.filterwarnings("ignore:influence")
@pytest.mark.parametrize("absorb", [None, (D.firm, D.year)], ids=["plain", "absorbed"])
@pytest.mark.parametrize("gross", [None, "y", "p", "z1", "x"])
def test_deletion_equals_refits(gross, absorb):
    frame = D.assign(**{gross: D[gross].mask(D.index == 7, 9999999)}) if gross else D
    # The last instrument fits row 3 exactly.
    Z = frame[["z1", "z2", "z3"]].assign(own=D.index == 3)
    fit = jaxreg.iv(
        frame.x, frame.y, endogenous=frame[["p", "s"]], instruments=Z, weights=D.w, absorb=absorb
    )
    found = jaxreg.influence(fit)
    for row in 0, 3, 7, 20:
        refit = fit.refit(weights=D.w * (D.index != row))
        close(found.dfbeta[row], fit.coef - refit.coef, rtol=1e-6, atol=1e-9)
        close(found.deleted_scale[row], refit.scale, rtol=1e-6)
        close(found.press_residual[row], D.w[row] ** 0.5 * refit.residuals[row], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:iv")
def test_a_deletion_may_destroy_the_first_stage():
    fit = jaxreg.iv(D.x, D.y, endogenous=D.p, instruments=D.index == 5)
    with pytest.warns(jaxreg.FitWarning, match=r"rows \[5\]"):
        assert np.isnan(jaxreg.influence(fit).dfbeta).any(axis=1).sum() == 1


@weak
@pytest.mark.slow
@pytest.mark.parametrize("effects", ["", " | firm"])
def test_clusters_are_deleted_by_refits(effects):
    fit = iv(MODEL + effects)
    found, change = (
        jaxreg.influence(fit, clusters="firm"),
        fit.coef - fit.refit(weights=D.firm != 3).coef,
    )
    close(found.dfbeta[2], change)
    close(found.cook[2], change @ np.linalg.solve(fit.cov, change) / len(change))


@pytest.mark.slow
def test_designs_of_deficient_rank():
    with pytest.raises(ValueError, match="at least as many"):
        iv("y ~ [p + s ~ z1]")
    balanced = {"y": D.y, "p": np.tile([1, -1], 30) * 0.1, "z": np.tile([1, 1, -1, -1], 15) * 0.3}
    for formula, frame in [
        ("y ~ x + [p ~ I(2 * x)]", D),
        ("y ~ [p ~ z]", balanced),
        ("y ~ x + [p ~ I(firm / 7)] | firm", D),
    ]:
        with pytest.warns(jaxreg.FitWarning, match="do not identify"):
            assert np.isnan((fit := iv(formula, frame)).coef).all() and "identify" in fit.summary()
    right = iv("y ~ x + [p ~ z1 + z2]")
    with pytest.warns(jaxreg.FitWarning, match=r"aliased.*I\(p - x\)"):
        fit = iv("y ~ x + [p + I(p - x) ~ z1 + I(z1 + x) + z2]")
    close(fit.stderr[:3], right.stderr)
    close(fit.sargan().pvalue, right.sargan().pvalue)
    close(fit.anderson_rubin(column="p").intervals, right.anderson_rubin().intervals)


def test_units_and_offsets_do_not_matter():
    fit, right = iv(frame=D.assign(p=1e8 * D.p, s=D.s + 1e6, z1=1e-8 * D.z1, z2=D.z2 + 1e6)), iv()
    close(fit.tvalues[1:], right.tvalues[1:], rtol=1e-7)
    close(fit.first_stage().conditional, right.first_stage().conditional, rtol=1e-7)


@weak
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["classical", "HC3", "CR2"])
@pytest.mark.parametrize("count", [1, 2])
def test_the_anderson_rubin_set_inverts_its_test(kind, count):
    shapes, options = set(), {"cov_type": kind, "clusters": D.firm if kind == "CR2" else None}
    for strength, invalid in (1, 0), (0.2, 0), (0.1, 0), (0, 0), (1, 3):
        p = strength * (D.z1 + D.z2) + np.random.default_rng(1).normal(size=60)
        y = p - strength * (D.z1 + D.z2) * 0.8 + 0.3 * D.w + invalid * (D.z1 - D.z2)
        fit = jaxreg.iv(D.x, y, endogenous=p, instruments=D[["z1", "z2"][:count]], **options)
        found = fit.anderson_rubin(0.9)
        ends = np.asarray(found.intervals)[np.isfinite(found.intervals)]
        close([fit.anderson_rubin_test(end).pvalue for end in ends], 0.1, rtol=1e-6)
        for value in -1e6, 0.0, 0.9, 3.0, fit.coef[-1]:
            assert found.contains(value) == (fit.anderson_rubin_test(value).pvalue >= 0.1)
        shapes.add((bool(found.empty), bool(found.bounded), len(ends)))
    assert shapes >= {(False, True, 2), (False, False, 0), (count > 1, True, 2 * (count == 1))}


def test_the_set_for_one_of_two_regressors_profiles_the_other():
    from scipy.optimize import minimize_scalar

    fit = iv()
    for end in fit.anderson_rubin(column="s").intervals[0]:
        least = minimize_scalar(
            lambda b, end=end: float(fit.anderson_rubin_test([b, end]).statistic), (-2, 0)
        )
        close(least.fun * 3 / 2, stats.f.isf(0.05, 2, 55))
    with pytest.raises(ValueError, match="one of p, s"):
        fit.anderson_rubin()


@pytest.mark.slow
def test_levels_hold_with_useless_and_with_strong_instruments():
    def replicate(key):
        x, u, v, *Z = jax.random.normal(key, (6, 30))
        Z = jax.numpy.stack(Z, axis=1)
        fit = jaxreg.iv(x, 2 * u + 0.3 * v, endogenous=u + 0.3 * v, instruments=Z)
        strong = jaxreg.iv(x, u, endogenous=Z.sum(axis=1) + v, instruments=Z)
        tests = strong.wu_hausman(), strong.sargan()
        missed = ~fit.anderson_rubin().contains(1.0), fit.first_stage().pvalue[0] < 0.05
        return jax.numpy.stack(
            [*missed, strong.pvalues[2] < 0.05, *(t.pvalue < 0.05 for t in tests)]
        )

    close(jaxreg.simulate(replicate, jax.random.key(0), 4000).mean(axis=0), 0.05, atol=0.015)


@pytest.mark.slow
def test_a_formula_resamples_its_instruments():
    key = jax.random.key(0)
    found = jaxreg.formula.bootstrap(jaxreg.iv, f"{MODEL} | year", D, key=key, replicates=8)

    def fit(X, y, P, Z, year, weights):
        return jaxreg.iv(X, y, endogenous=P, instruments=Z, weights=weights, absorb=year).coef

    data = D.x, D.y, D[["p", "s"]], D[["z1", "z2", "z3"]], D.year
    close(found.coef, jaxreg.bootstrap(fit, *data, key=key, replicates=8))
