"""OLS, Huber and MM over sizes and contamination, from the design to a LaTeX table and a figure."""

import sys

import jax

import jaxreg

jax.config.update("jax_enable_x64", True)


def fits(key, n, outliers):
    design, noise, search = jax.random.split(key, 3)
    x = jax.random.normal(design, (n,))
    bad = jax.numpy.arange(n) < outliers * n
    y = 1 + 2 * x + jax.random.normal(noise, (n,))
    x = x + 4 * bad  # Recorded wrongly, these rows become bad leverage points.
    return {
        "OLS": jaxreg.ols(x, y),
        "Huber": jaxreg.huber(x, y),
        "MM": jaxreg.mm_estimate(x, y, search),
    }


quick = "--quick" in sys.argv
grid = {"n": [30] if quick else [30, 60, 120], "outliers": [0.0, 0.05, 0.1]}
study = jaxreg.performance_grid(fits, jax.random.key(0), 20 if quick else 1000, grid, 2.0, column=1)
print(jaxreg.report.table(study, "rmse", title="RMSE of the slope").to_latex())
if "--figure" in sys.argv:
    panels = jaxreg.plot.performance(study, "coverage", x="outliers", target=0.95)
    panels[0, 0].figure.savefig(sys.argv[sys.argv.index("--figure") + 1], dpi=120)
