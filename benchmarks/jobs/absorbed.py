"""Panels with absorbed effects, from a data frame."""

import numpy as np
import pandas as pd

import jaxreg
from benchmarks.harness import job, timed


def firms(n=1_000_000, count=50_000):
    """Return an unbalanced panel in no order, whose regressors follow the firms' effects."""
    rng = np.random.default_rng(0)
    firm, year = rng.integers(0, count, n), rng.integers(2000, 2020, n)
    effect = rng.normal(size=count)[firm] + np.sin(year)
    frame = pd.DataFrame({f"x{j}": rng.normal(size=n) + effect / 2 for j in range(5)})
    return frame.assign(y=frame.sum(axis=1) + effect + rng.normal(size=n), firm=firm, year=year)


def against_pyfixest(run, label, formula, frame, **limits):
    def ours():
        fit = jaxreg.formula.fit(jaxreg.ols, formula, frame, cov_type="CR1", clusters="firm")
        return np.stack([fit.coef, fit.stderr])

    def make():
        import pyfixest

        def theirs():
            fit = pyfixest.feols(formula, frame, vcov={"CRV1": "firm"})
            return np.stack([fit.coef(), fit.se()])

        return theirs

    found = run.ours(label, ours, max_megabytes=2000)
    peer = run.peer("pyfixest", make, **limits)
    run.agree(found[:1], None if peer is None else peer[:1], 1e-6)
    run.agree(found[1:], None if peer is None else peer[1:], 1e-6)


@job("absorbed")
def firms_and_years(run):
    label = "ols, 1,000,000 x 5, 50,000 firms, 20 years, CR1"
    formula = "y ~ x0 + x1 + x2 + x3 + x4 | firm + year"
    against_pyfixest(run, label, formula, firms(), floor=1, goal=3)


@job("absorbed-workers")
def workers_and_firms(run):
    frame, rng = firms(300_000, 6000), np.random.default_rng(1)
    frame["worker"] = np.arange(len(frame)) // 6
    stays = rng.random(len(frame)) < 0.8
    frame["firm"] = np.where(stays, frame.firm.to_numpy()[6 * frame.worker], frame.firm)
    label = "ols, 300,000 x 2, 50,000 workers, 6,000 firms, CR1"
    against_pyfixest(run, label, "y ~ x0 + x1 | worker + firm", frame)


@job("absorbed-influence")
def influence_by_person(run):
    from linearmodels.datasets import wage_panel

    frame = wage_panel.load()

    def by_person():
        formula = "lwage ~ expersq + union + married | nr + year"
        fit = jaxreg.formula.fit(jaxreg.ols, formula, frame, cov_type="CR1", clusters="nr")
        return jaxreg.influence(fit, clusters="nr").cook

    first = timed(by_person)[1]
    later, cores = np.median([timed(by_person)[1:] for _ in range(5)], axis=0).tolist()
    run.record("fit and influence by person, wage panel", later, cores, compiling=first - later)
    if first > 5:
        raise AssertionError(f"the first call took {first:.1f} s, above 5")
