"""Store pyfixest's fits to an unbalanced panel: ``python tests/reference/absorbed.py``."""

import json
import pathlib

import numpy as np

MODELS = [
    # factors, clusters, weighted
    ("firm", "firm", False),
    ("firm + year", "firm", False),
    ("firm + year", "firm", True),
    ("firm + year", "state", True),
    ("firm + year", "year", False),
    ("firm + state_year", "state", False),
    ("firm + state_year", "firm", False),
    ("firm + year + product", "state", True),
    ("firm + year", "batch", True),
]


def panel():
    """Return 400 rows of about 90 firms in 9 states, some of them seen only once."""
    rng, n = np.random.default_rng(31), 400
    firm = (90 * rng.random(n) ** 1.6).astype(int)
    year, product = rng.integers(2001, 2007, n), rng.integers(0, 4, n)
    x = rng.normal(size=(2, n)) + rng.normal(size=(2, 90))[:, firm]
    y = x[0] - x[1] / 2 + np.sin(firm) + np.cos(year) + rng.normal(size=n) * (1 + abs(x[0]))
    numbers = {"a": x[0], "b": x[1], "y": y, "w": rng.uniform(0.5, 3, n)}
    labels = {"firm": firm, "year": year, "product": product, "state": firm % 9}
    labels |= {"state_year": firm % 9 * 10_000 + year, "batch": rng.integers(0, 20, n)}
    return {name: one.round(4).tolist() for name, one in (numbers | labels).items()}


def main():
    import pandas as pd
    import pyfixest

    data, fits = panel(), []
    for factors, clusters, weighted in MODELS:
        fit = pyfixest.feols(
            f"y ~ a + b | {factors}",
            pd.DataFrame(data),
            vcov={"CRV1": clusters},
            weights="w" if weighted else None,
            # Where nothing is nested, jaxreg keeps singletons, as a fit with dummies does.
            fixef_rm="none" if clusters == "batch" else "singleton",
            demeaner=pyfixest.MapDemeaner(fixef_tol=1e-12),
        )
        found = {"coef": fit.coef(), "stderr": fit.se(), "pvalues": fit.pvalue()}
        fits.append(
            {"factors": factors.split(" + "), "clusters": clusters, "weighted": weighted}
            | {name: one.tolist() for name, one in found.items()}
            | {"within_r2": float(fit._r2_within), "rows": int(fit._N)}
        )
    stored = {"pyfixest": pyfixest.__version__, "data": data, "fits": fits}
    pathlib.Path(__file__).with_suffix(".json").write_text(json.dumps(stored) + "\n")


if __name__ == "__main__":
    main()
