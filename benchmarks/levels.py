"""Measure every test's level, flag's rate and interval's coverage: ``python -m benchmarks.levels``.

Each replicate draws three standard normal regressors and normal errors. The table goes to
docs/levels.md. The smaller samples are padded with rows of weight 0, so each study compiles once.
"""

import argparse
import functools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from benchmarks.publish import fill, markdown
from jaxreg import checks

SIZES, ROWS = (30, 100), 100
PAGE = pathlib.Path(__file__).parents[1] / "docs" / "levels.md"
NOMINAL = {"rstandard": 5, "rstudent": 5, "leverage_f": 5}
STUDIES = []


def study(replicates):
    """Register ``fn(X, y, w, key)``, which returns rates by ``"label | nominal percent"``."""
    return lambda fn: STUDIES.append((fn, replicates))


def covers(limits, truth=1.0):
    return (limits[..., 0] < truth) & (truth < limits[..., 1])


def share(flags, w):
    return flags @ w / w.sum()


def rejects(test):
    return jnp.where(test.status == 0, test.pvalue < 0.05, jnp.nan)


@study(4000)
def least_squares(X, y, w, key):
    fit, new = jaxreg.ols(X, y, weights=w), jax.random.normal(key, (4,))
    flags = jaxreg.influence(fit).flags()
    rates = {
        f"`ols` slope interval, {kind} | 95": covers(
            jaxreg.ols(X, y, weights=w, cov_type=kind).conf_int()[1]
        )
        for kind in ("classical", "HC0", "HC1", "HC2", "HC3")
    }
    mean = 1 + new[:3].sum()
    return rates | {
        "`ols` prediction interval | 95": covers(
            fit.predict_interval(new[None, :3])[0], mean + new[3]
        ),
        "`ols` interval for a mean | 95": covers(
            fit.predict_interval(new[None, :3], kind="confidence")[0], mean
        ),
        "`ols` F test | 5": jaxreg.ols(X, y - X.sum(1), weights=w).f_pvalue < 0.05,
        "`group_influence` test of two given rows | 5": rejects(
            jaxreg.group_influence(fit, [0, 1])
        ),
        "`mean_shift` test of a given row | 5": jaxreg.mean_shift(
            X, y, [0], weights=w
        ).shift_pvalues[0]
        < 0.05,
        **{
            f"`influence` textbook flag on any row, {name} | {NOMINAL.get(name, '-')}": mask.any()
            for name, mask in flags.items()
        },
    }


@study(4000)
def residual_checks(X, y, w, key):
    fit = jaxreg.ols(X, y, weights=w)
    names = "reset anscombe breusch_pagan white goldfeld_quandt durbin_watson breusch_godfrey runs"
    tests = {
        name: getattr(checks, name)(fit) for name in f"{names} shapiro_wilk jarque_bera".split()
    }
    tests["bartlett"] = checks.bartlett(fit, np.arange(ROWS) % 3)
    tests["lack_of_fit"] = checks.lack_of_fit(jaxreg.ols(jnp.sign(X), y - X.sum(1), weights=w))
    return {f"`checks.{name}` | 5": rejects(test) for name, test in tests.items()}


@study(1000)
def calibration(X, y, w, key):
    fits = {
        "`ols`": jaxreg.ols(X, y, weights=w),
        "`ridge`": jaxreg.ridge(X, y, 1.0, weights=w),
        "`smooth`": jaxreg.smooth(X[:, 0], y, jaxreg.SmoothingSpline(1.0), weights=w),
    }
    return {
        f"`calibrate` of {name}, Cook's distance of any row | 5": alarm(fit, key)
        for name, fit in fits.items()
    }


@study(600)
def calibration_of_huber(X, y, w, key):
    fit = jaxreg.huber(X, y, weights=w)
    return {"`calibrate` of `huber`, Cook's distance of any row | 5": alarm(fit, key)}


def alarm(fit, key, errors=None):
    return jaxreg.calibrate(fit, key, replicates=19, errors=errors).flags["cook"].any()


@study(2000)
def calibration_with_heavy_tails(X, y, w, key):
    def heavy(key, n):
        normal = jax.random.normal(key, (6, n))
        return normal[0] / jnp.sqrt(jnp.mean(normal[1:] ** 2, axis=0))

    noise, key = jax.random.split(key)
    fit = jaxreg.ols(X, heavy(noise, ROWS), weights=w)
    return {
        "`calibrate` of `ols` with t(5) errors, assumed normal | 5": alarm(fit, key),
        "`calibrate` of `ols` with t(5) errors, given as `errors` | 5": alarm(fit, key, heavy),
    }


@study(2000)
def searches(X, y, w, key):
    return {
        f"`{name}`, any outlier | 5": getattr(jaxreg, name)(X, y, weights=w).outliers.any()
        for name in ("hadi_simonoff", "stepwise_mean_shift")
    }


@study(200)
def envelopes(X, y, w, key):
    search = jaxreg.forward_search(X, y, weights=w, key=key)
    limits = jaxreg.forward_envelopes(search, jax.random.fold_in(key, 1), replicates=99)
    series = search.min_deletion_residual
    above = series > limits.min_deletion_residual[-1]
    name = "`forward_envelopes`, least deletion residual above the 99 % envelope"
    return {
        f"{name} at one step | 1": above.sum() / jnp.isfinite(series).sum(),
        f"{name} at any step | -": above.any(),
    }


@study(2000)
def robust(X, y, w, key):
    rates = {"`huber` slope interval | 95": covers(jaxreg.huber(X, y, weights=w).conf_int()[1])}
    for name in ("lts", "s_estimate", "mm_estimate", "gm_estimate"):
        fit = getattr(jaxreg, name)(X, y, weights=w, key=key)
        rates[f"`{name}` rows flagged | 1.2"] = share(fit.outliers, w)
        if hasattr(fit, "conf_int"):
            rates[f"`{name}` slope interval | 95"] = covers(fit.conf_int()[1])
    return rates | {
        "`mcd` rows flagged | 2.5": share(jaxreg.mcd(X, weights=w, key=key).outliers, w)
    }


@study(500)
def elemental(X, y, w, key):
    return {
        "`lms` rows flagged | 1.2": share(jaxreg.lms(X, y, weights=w, key=key).outliers, w),
        "`mve` rows flagged | 2.5": share(jaxreg.mve(X, weights=w, key=key).outliers, w),
    }


@study(2000)
def smoothing(X, y, w, key):
    x, spline = jax.random.uniform(key, (ROWS,)), jaxreg.SmoothingSpline("gcv")
    curve = 2 * jnp.sin(2 * jnp.pi * x)
    fit = jaxreg.smooth(x, curve + y - 1 - X.sum(1), spline, weights=w)
    partial = jaxreg.partial_linear(X, x, y + curve, jaxreg.SmoothingSpline(1e-3), weights=w)
    return {
        **{
            f"`smooth` GCV spline, {kind} band, across a sine | 95": share(
                covers(fit.band(kind=kind), curve), w
            )
            for kind in ("confidence", "bayesian")
        },
        "`partial_linear` slope interval | 95": covers(partial.conf_int()[0]),
    }


@study(4000)
def correlated(X, y, w, key):
    errors, group = y - 1 - X.sum(1), np.arange(ROWS) % 6
    between, effects = jax.random.normal(key, (2, 6))[:, group]
    design = jnp.column_stack([between, X[:, 0]])
    mixed = jaxreg.mixed_model(
        design, design.sum(1) + effects + errors, np.eye(6)[group], weights=w
    )
    omega = 0.5 ** np.abs(np.subtract.outer(np.arange(ROWS), np.arange(ROWS)))
    gls = jaxreg.gls(X, X.sum(1) + np.linalg.cholesky(omega) @ errors, omega, weights=w)
    return {
        "`mixed_model` slope interval, between 6 groups | 95": covers(mixed.conf_int()[1]),
        "`mixed_model` slope interval, within them | 95": covers(mixed.conf_int()[2]),
        "`gls` slope interval | 95": covers(gls.conf_int()[1]),
    }


@study(4000)
def systems(X, y, w, key):
    noise = jax.random.normal(key, (3, ROWS, 3))
    Xs = [noise[1, :, :2], noise[2, :, :2], X[:, :2]]
    fit = jaxreg.sur(Xs, noise[0] @ np.linalg.cholesky(0.5 + 0.5 * np.eye(3)).T, weights=w)
    R = np.eye(9)[[1, 4, 7]]
    return {
        "`sur` slope interval, three equations | 95": covers(fit.conf_int()[0][1], 0.0),
        "`sur` Wald test of three slopes | 5": rejects(fit.wald(R)),
        "`sur` Wald test of three slopes, `small_sample=True` | 5": rejects(
            fit.wald(R, small_sample=True)
        ),
        "`sur` test of a diagonal covariance | 5": rejects(
            jaxreg.sur(Xs, noise[0], weights=w).diagonality
        ),
    }


@study(1000)
def trimmed(X, y, w, key):
    fits = {name: getattr(jaxreg, name)(X, y, key, weights=w) for name in ("lts", "lms")}
    fits["hadi_simonoff"] = jaxreg.hadi_simonoff(X, y, weights=w)
    return {f"`{name}` slope interval | 95": covers(f.conf_int()[1]) for name, f in fits.items()}


@study(2000)
def clustered(X, y, w, key):
    """Ten clusters, which hold half the variance of the errors and of the first regressor."""
    groups = np.arange(ROWS) % 10
    shared = jax.random.normal(key, (2, 10))[:, groups]
    X, y = X.at[:, 0].add(shared[0]), y + shared[0] + shared[1]
    kinds = "CR1", "CR2", "CR3"
    fits = {kind: jaxreg.ols(X, y, weights=w, cov_type=kind, clusters=groups) for kind in kinds}
    wild = jaxreg.wild_cluster_bootstrap(fits["CR1"], 1, key, null=1.0, replicates=1024)
    return {
        **{
            f"`ols` slope interval, {k}, 10 clusters | 95": covers(f.conf_int()[1])
            for k, f in fits.items()
        },
        "`wild_cluster_bootstrap`, 10 clusters | 5": rejects(wild),
    }


@study(2000)
def sandwiches(X, y, w, key):
    """Errors whose spread grows with a regressor, and then errors shared within ten clusters."""
    errors, groups, periods = y - 1 - X.sum(1), np.arange(ROWS) % 10, np.arange(ROWS) // 10
    shared, search = jax.random.normal(key, (2, 10))[:, groups], jax.random.fold_in(key, 1)
    uneven, grouped = X.sum(1) + errors * (1 + jnp.abs(X[:, 0])), X.at[:, 0].add(shared[0])
    methods = {
        "ols": jaxreg.ols,
        "huber": jaxreg.huber,
        "mm_estimate": functools.partial(jaxreg.mm_estimate, key=search, starts=100),
    }
    rates = {}
    for name, method in methods.items():
        first = method(X, uneven, weights=w)
        second = method(grouped, grouped.sum(1) + errors + shared[1], weights=w)
        fits = {f"{k}, unequal variances": first.with_covariance(k) for k in ("HC1", "HC3", "HC4")}
        if name != "ols":
            fits["CR1, 10 clusters"] = second.with_covariance("CR1", clusters=groups)
        if name == "huber":
            fits["CR3, 10 clusters"] = second.with_covariance("CR3", clusters=groups)
        fits["HAC within 10 units, independent errors"] = first.with_covariance(
            "HAC", clusters=groups
        )
        fits["CR1, 10 clusters by n / 10"] = second.with_covariance(
            "CR1", clusters=(groups, periods)
        )
        rates |= {
            f"`{name}` slope interval, {k} | 95": covers(f.conf_int()[1]) for k, f in fits.items()
        }
    fit = jaxreg.ols(X, y, weights=w)
    found = {
        "`contrast` of two slopes": (jaxreg.contrast(fit, [0, 1, -1, 0]), 0),
        "`delta_method`, their ratio": (jaxreg.delta_method(fit, lambda b: b[1] / b[2]), 1),
    }
    return rates | {
        f"{name} | 95": (one.low < truth) & (truth < one.high)
        for name, (one, truth) in found.items()
    }


@study(2000)
def distribution_free(X, y, w, key):
    """Lognormal errors; the last row is the new one."""
    noise, shuffle, deal = jax.random.split(key, 3)
    y, w = X[:, 0] + jaxreg.designs.errors(noise, ROWS, "lognormal"), w.at[-1].set(0)
    fit = jaxreg.ols(X, y, weights=w)
    test = jaxreg.permutation_test(fit, [2, 3], shuffle, replicates=99)
    limits = {
        "`ols`": jaxreg.jackknife_plus(fit, X[-1:], 0.9),
        "`ols`, 10 folds": jaxreg.jackknife_plus(fit, X[-1:], 0.9, folds=10, key=deal),
        "`lasso`": jaxreg.jackknife_plus(jaxreg.lasso(X, y, 0.1, weights=w), X[-1:], 0.9),
    }
    return {
        "`permutation_test`, lognormal errors | 5": test.pvalue[0] <= 0.05,
        **{
            f"`adjust_pvalues` of two such tests, {name} | 5": jaxreg.adjust_pvalues(
                test, name
            ).min()
            <= 0.05
            for name in ("holm", "bh", "max_t")
        },
        **{
            f"`jackknife_plus` of {name} | 90": covers(one[0], y[-1])
            for name, one in limits.items()
        },
    }


@study(1000)
def resampled(X, y, w, key):
    def slope(X, y, weights):
        return jaxreg.ols(X, y, weights=weights).coef[1]

    fit, options = jaxreg.ols(X, y, weights=w), {"key": key, "replicates": 399}
    intervals = {
        "rows": jaxreg.bootstrap_interval(slope, X, y, weights=w, **options),
        "residuals": jaxreg.bootstrap_interval(lambda fit: fit.coef[1], fit, **options),
    }
    return {
        f"`bootstrap_interval` of a slope, BCa by {name} | 95": (one.low < 1) & (one.high > 1)
        for name, one in intervals.items()
    } | {
        "`ols` slope interval, HAC | 95": covers(
            jaxreg.ols(X, y, weights=w, cov_type="HAC").conf_int()[1]
        )
    }


@study(2000)
def recursive(X, y, w, key):
    test = checks.kianifard_swallow(jaxreg.ols(X, y, weights=w))
    serial = jaxreg.ar1(X, y, weights=w)
    return {
        "`checks.kianifard_swallow` | 5": rejects(test),
        "`ar1` slope interval | 95": covers(serial.conf_int()[1]),
        "`tau_estimate` slope interval | 95": covers(
            jaxreg.tau_estimate(X, y, key, weights=w).conf_int()[1]
        ),
    }


@study(2000)
def verdict(X, y, w, key):
    search = jaxreg.forward_search(X, y, key, weights=w, starts=100)
    found = jaxreg.forward_verdict(search, jax.random.fold_in(key, 1), replicates=19)
    return {"`forward_verdict`, any outlier | 5": found.outliers.any()}


@study(2000)
def binary(X, y, w, key):
    """The slopes are 1, 0 and 0. An interval that is NaN, as under separation, does not cover."""
    y = 1.0 * (jax.random.uniform(key, y.shape) < jax.nn.sigmoid(X[:, 0]))
    fit, firth = (jaxreg.glm(X, y, "binomial", weights=w, firth=one) for one in (False, True))
    return {
        "`glm` logit, Wald interval | 95": covers(fit.conf_int()[1]),
        "`glm` logit, profile interval | 95": covers(fit.profile_interval()[1]),
        "`glm` logit, profile interval of Firth's fit | 95": covers(firth.profile_interval()[1]),
        "`glm` logit, analysis of deviance | 5": jaxreg.anova(fit).pvalue[2] < 0.05,
    }


@study(2000)
def generalized(X, y, w, key):
    """The log of the mean is 1 + x / 2; the negative binomial and the gamma have shape 2."""
    first, second = jax.random.split(key)
    mean, factor = jnp.exp(1 + X[:, 0] / 2), jax.random.gamma(first, 2.0, y.shape) / 2
    counts, spread = 1.0 * jax.random.poisson(second, jnp.stack([mean, mean * factor]))
    fits = {
        "`glm` Poisson": jaxreg.glm(X, counts, "poisson", weights=w),
        "`glm` negative binomial": jaxreg.glm(X, spread, "negative_binomial", weights=w),
        "`glm` gamma": jaxreg.glm(X, mean * factor, "gamma", link="log", weights=w),
        "`robust_glm` Poisson": jaxreg.robust_glm(X, counts, "poisson", weights=w),
    }
    limits = fits["`glm` Poisson"].predict_interval(X[-1:])[0]
    return {"`glm` Poisson, interval for a mean | 95": covers(limits, mean[-1])} | {
        f"{name}, Wald interval | 95": covers(fit.conf_int()[1], 0.5) for name, fit in fits.items()
    }


@study(1000)
def generalized_rows(X, y, w, key):
    first, second = jax.random.split(key)
    counts = 1.0 * jax.random.poisson(first, jnp.exp(1 + X[:, 0] / 2))
    fit = jaxreg.glm(X, counts, "poisson", weights=w)
    flags = jaxreg.calibrate(fit, second, replicates=39, one_step=True).flags
    envelope = jaxreg.residual_envelope(fit, second, replicates=39)
    return {
        "`calibrate` on a Poisson fit, any flag, cook | 5": flags["cook"].any(),
        "`calibrate` on a Poisson fit, any flag, delta_deviance | 5": flags["delta_deviance"].any(),
        "`residual_envelope` of a Poisson fit, its test | 5": envelope.pvalue <= 0.05,
    }


@study(2000)
def quantiles(X, y, w, key):
    def covered(quantile, density):
        fit = jaxreg.quantile_regression(X, y, quantile, density=density, weights=w)
        return covers(fit.conf_int()[1])

    levels = jnp.array([0.5, 0.9])
    return {
        f"`quantile_regression` slope interval at {quantile}, {density} | 95": hit
        for density in ("nid", "ker")
        for quantile, hit in zip(
            (0.5, 0.9), jax.lax.map(lambda q, d=density: covered(q, d), levels), strict=True
        )
    }


@study(2000)
def margins(X, y, w, key):
    """Formulas cannot be traced, so these are the same estimates by ``delta_method``."""

    def slope(coef):
        mean = jax.nn.sigmoid(coef[0] + X @ coef[1:])
        return coef[1] * share(mean * (1 - mean), w)

    truth = jnp.array([0, 0.5, 0.5, 0.5])
    outcome = 1.0 * jax.random.bernoulli(key, jax.nn.sigmoid(X @ truth[1:]))
    fit = jaxreg.glm(X, outcome, "binomial", weights=w)
    effect = jaxreg.delta_method(fit, slope)
    mean = jaxreg.contrast(fit, jnp.array([1, 1, share(X[:, 1], w), share(X[:, 2], w)]))
    at_mean = 0.5 * (1 + share(X[:, 1] + X[:, 2], w))
    return {
        "`formula.average_effects` interval in a logit | 95": covers(
            jnp.stack([effect.low, effect.high]), slope(truth)
        ),
        "`formula.marginal_means` interval in a logit | 95": covers(
            jnp.stack([mean.low, mean.high]), at_mean
        ),
    }


@study(2000)
def absorbed(X, y, w, key):
    """Ten firms in 3 or 10 years; under clustering, errors and a regressor trend by firm."""
    firm, year = np.arange(ROWS) % 10, np.arange(ROWS) // 10
    trends = jax.random.normal(key, (2, 10))[:, firm] * year / 3
    options = {"weights": w, "absorb": (firm, year)}
    plain = jaxreg.ols(X, y + np.sin(firm), **options)
    X, y = X.at[:, 0].add(trends[0]), y + trends[0] + trends[1]
    kinds = "CR1", "CR2", "CR3"
    fits = {kind: jaxreg.ols(X, y, cov_type=kind, clusters=firm, **options) for kind in kinds}
    wild = jaxreg.wild_cluster_bootstrap(fits["CR1"], 0, key, null=1.0, replicates=1024)
    name = "`ols` with 10 firms and their years absorbed"
    return {
        f"{name}, classical interval | 95": covers(plain.conf_int()[0]),
        **{f"{name}, {k} interval | 95": covers(f.conf_int()[0]) for k, f in fits.items()},
        f"{name}, wild bootstrap | 5": rejects(wild),
    }


@study(2000)
def instruments(X, y, w, key):
    """The regressors are the instruments, and the first stage's error has correlation 0.8."""
    error, noise = y - 1 - X.sum(1), jax.random.normal(key, (ROWS,))
    shock = 0.8 * error + 0.6 * noise

    def iv(regressor, Z=X, **options):
        y = regressor + error
        return jaxreg.iv(None, y, endogenous=regressor, instruments=Z, weights=w, **options)

    strong, useless = iv(X.sum(1) + shock), iv(shock)
    rates = {
        "`iv` slope interval, three strong instruments | 95": covers(strong.conf_int()[1]),
        "`iv` slope interval, three useless instruments | 95": covers(useless.conf_int()[1]),
        "`iv` first-stage F test | 5": useless.first_stage().pvalue[0] < 0.05,
        "`iv` Wu-Hausman test | 5": rejects(iv(X.sum(1) + noise).wu_hausman()),
        "`iv` Sargan test | 5": rejects(strong.sargan()),
        "`iv` Hansen test | 5": rejects(strong.hansen()),
    }
    for name, Z, kind in (
        ("three useless instruments", X, "classical"),
        ("three useless instruments", X, "HC1"),
        ("three useless instruments", X, "HC3"),
        ("one useless instrument", X[:, 0], "HC1"),
    ):
        found = iv(shock, Z, cov_type=kind).anderson_rubin()
        rates[f"`iv` Anderson-Rubin set, {name}, {kind} | 95"] = found.contains(1.0)
    return rates


def measure(fn, replicates):
    def replicate(key, n):
        data, own = jax.random.split(key)
        table = jax.random.normal(data, (ROWS, 4))
        X, w = table[:, 1:], 1.0 * (jnp.arange(ROWS) < n)
        # Every replicate counts, flagged or not, as it would for a user who did not look.
        return fn(X, 1 + X.sum(1) + table[:, 0], w, own) | {"status": 0}

    table = jaxreg.simulate_grid(
        replicate, jax.random.key(0), replicates, {"n": [1.0 * n for n in SIZES]}, progress=False
    )
    for quantity in sorted(set(table["quantity"])):
        chosen = table["quantity"] == quantity
        pairs = zip(table["mean"][chosen], table["stderr"][chosen], strict=True)
        yield [*quantity.split(" | "), *(f"{100 * m:.1f} ± {100 * s:.1f}" for m, s in pairs)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the studies to run again; by default all")
    names = parser.parse_args().names
    jax.config.update("jax_enable_x64", True)
    lines = PAGE.read_text(encoding="utf-8").splitlines() if names else []
    rows = {row[0]: row for row in (line[2:-2].split(" | ") for line in lines if line[:3] == "| `")}
    for fn, replicates in STUDIES:
        for row in measure(fn, replicates) if fn.__name__ in names or not names else ():
            rows[row[0]] = row
            print(*row, sep=" | ", flush=True)
    header = ["percent", "nominal", *(f"n = {n}" for n in SIZES)]
    fill(PAGE.name, {"levels": markdown(header, rows.values())})


if __name__ == "__main__":
    main()
