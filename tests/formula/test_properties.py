"""What holds for every formula, frame and fit: names, rows left out and neighbours have no say."""

import re

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxreg
from jaxreg.formula import fit
from jaxreg.formula._fit import prepare

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxreg.formula.MissingRowsWarning"),
    pytest.mark.filterwarnings("ignore:Some rows lie beyond"),
]
N = 40
NAMES = [
    *"center scale log C I Q s np bs poly lag Sum Treatment df pi mean abs lambda yield".split(),
    *("intercept", "Intercept", "a b", "ab", "a:b", "a.b", "log(a)", "x + z", "1", "ölçü", "(1|g)"),
]
TERMS = [
    *("{x}", "{g}", "{k}", "{b}", "{x}:{z}", "{g}:{z}", "C({g}, Sum)", "C({j}, Treatment(1))"),
    *("log({x})", "np.tanh({z})", "center({x})", "scale(log({x}))", "poly({z}, 2)"),
    *("bs({x}, df=4)", "cr({z}, df=3)", "center({x}):{k}", "I({x} > {x}.mean())", "I(~{b})"),
    *("I({z} - np.median({z}))", "I({x} / {x}.max())", "I({z} - {z}[{b}].mean())"),
    *("np.where({z} > {z}.quantile(0.4), 'high', 'low')", "I({g} == 'u')", "I({k} == 6)"),
    *("bs({z}, knots=np.quantile({z}, [0.5]))", "I({j}.map({x}.groupby({j}).mean()))"),
    "bs({x}, df=3, extrapolation='raise')",
    *("C({x} > np.sort({x})[9])", "I({z} * {z}.std() / len({z}))"),
]


def generated(rng):
    """Return a frame, and the same with rows more that miss a value and are gross otherwise."""

    def levels(*values):
        return rng.permutation(np.resize(values, N))

    frame = pd.DataFrame({"x": rng.uniform(1, 5, N), "z": rng.normal(size=N)})
    frame = frame.assign(g=levels("u", "v", "w"), k=levels(4, 6, 8), j=levels(0, 1, 2, 3))
    frame = frame.assign(b=levels(True, False), v=frame.z + rng.normal(size=N))
    frame["y"] = np.sin(frame.x) + frame.z + frame.j + rng.normal(size=N)
    more = frame[:3].assign(x=[0.0, 99, -5], z=[50.0, -50, 7], g="other", k=2, y=np.nan)
    more.index = rng.choice(N, 3, replace=False) - 0.5
    gappy = pd.concat([frame, more]).sort_index().astype({"k": "category"})
    return frame.astype({"k": "category"}), gappy


def written(formula, names):
    if isinstance(formula, dict):
        return {name: written(one, names) for name, one in formula.items()}
    plain = {c: n if re.fullmatch(r"[^\W\d][\w.]*", n) else f"`{n}`" for c, n in names.items()}
    return formula.format(**plain)


def variants(formula, rng):
    """Return the formula and frame as they are, renamed, and with rows to leave out."""
    frame, gappy = generated(rng)
    same = written(formula, {name: name for name in frame})
    names = dict(zip(frame, map(str, rng.choice(NAMES, frame.shape[1], False)), strict=True))
    return (same, frame), (written(formula, names), frame.rename(columns=names)), (same, gappy)


def close(found, right):
    np.testing.assert_allclose(found, right, rtol=1e-6, atol=1e-8, equal_nan=False)


def single_rows(frame):
    """Yield rows as a user would type them, with plain numbers and text."""
    return ({name: [cell] for name, cell in row.items()} for row in frame.to_dict("records"))


@pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")
@pytest.mark.parametrize("seed", range(len(TERMS)))
def test_generated_formulas(seed):
    rng = np.random.default_rng(seed)
    formula = "{y} ~ " + " + ".join([TERMS[seed], *rng.choice(TERMS, 2)])
    (text, frame), renamed, (_, gappy) = variants(formula, rng)

    def design(text, frame, **options):
        call = prepare(jaxreg.ols, text, frame, (), options)
        used = np.asarray(call.options.get("weights", np.ones(len(frame)))) > 0
        return call.data[0].to_numpy()[used], call.labels.encode

    right, encode = design(text, frame)
    close(design(*renamed)[0], right)
    close(design(text, gappy)[0], right)
    close(design(text, gappy.fillna({"y": 0}), weights=gappy.y.notna())[0], right)
    close(design(text, gappy)[1](frame), right)
    close(np.vstack([encode(row) for row in single_rows(frame[:4])]), right[:4])
    close(encode(pl.DataFrame(frame[::-3].to_dict("list"))), right[::-3])


KEY, CURVE = jax.random.key(0), jaxreg.LocalPolynomial(1.5)
LINEAR = "{y} ~ center({x}) + I({z} > {z}.mean()) + {k}"
FITS = {
    "ols": (LINEAR,),
    "ridge": (LINEAR, 2.0),
    "lasso": (LINEAR, 0.05),
    "huber": (LINEAR,),
    "ar1": (LINEAR,),
    "hadi_simonoff": (LINEAR,),
    "stepwise_mean_shift": (LINEAR,),
    **dict.fromkeys(("lts", "lms", "s_estimate", "mm_estimate"), (LINEAR, KEY)),
    "mixed_model": (LINEAR + " + (1 | {j})",),
    "kernel_density": ("~ center({y})", 0.5),
    "sur": ({"first": LINEAR, "second": "{v} ~ scale({z})"},),
    "smooth": ("{y} ~ s(scale({x}))", CURVE),
    "partial_linear": ("{y} ~ {k} + s(center({x}))", CURVE),
    "additive": ("{y} ~ s(center({x})) + s({z} - {z}.min())", CURVE),
}


# A row that is left out still gets a fitted value, and its window may be empty.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*a window holds too few")
@pytest.mark.parametrize("name", FITS)
def test_every_kind_of_fit(name):
    formula, *args = FITS[name]
    cases = variants(formula, np.random.default_rng(len(name)))
    right, renamed, gappy = (fit(getattr(jaxreg, name), *case, *args) for case in cases)
    frame, predicted = cases[0][1], right.predict(cases[0][1])
    close(renamed.predict(cases[1][1]), predicted)
    close(gappy.predict(frame), predicted)
    close(np.concatenate([right.predict(row) for row in single_rows(frame[:3])]), predicted[:3])
