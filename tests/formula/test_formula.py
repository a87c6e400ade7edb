"""Formulas against statsmodels and against designs built by hand."""

import decimal
import functools
import io
import pickle
import subprocess
import sys
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import jaxreg
from jaxreg import FitWarning, LocalPolynomial, SmoothingSpline
from jaxreg.formula import MissingRowsWarning, fit

RENT = pd.DataFrame(jaxreg.datasets.rent().columns, index=[f"flat {i + 1}" for i in range(56)])
MODEL = "log(rent) ~ area + heating"
close = functools.partial(np.testing.assert_allclose, rtol=1e-9)


def recorded(estimator, formula, frame=RENT, *args, **options):
    """Return the arguments that an estimator would get, without running it."""

    @functools.wraps(estimator)
    def record(*args, **options):
        return args, options

    return fit(record, formula, frame, *args, **options)


def design(formula, frame=RENT, **options):
    return recorded(jaxreg.ols, formula, frame, **options)[0][0]


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(rent) ~ area + C(heating)",
        "rent ~ area * seaside + I(floor**2)",
        "rent ~ center(area) + C(heating, Sum)",
        "rent ~ 0 + heating + area",
    ],
)
def test_agrees_with_statsmodels(formula):
    ours, theirs = fit(jaxreg.ols, formula, RENT), smf.ols(formula, RENT).fit()
    close(np.sort(ours.coef), np.sort(theirs.params))
    close(np.sort(ours.stderr), np.sort(theirs.bse))
    close(ours.predict(RENT[3:6]), theirs.predict(RENT[3:6]))


def test_every_kind_of_frame_gives_the_same_design():
    columns = {name: RENT[name].tolist() for name in RENT}
    frames = [
        columns,
        jaxreg.datasets.rent(),
        pl.DataFrame(columns),
        pl.LazyFrame(columns).with_columns(pl.col("heating").cast(pl.Categorical)),
        pl.DataFrame(columns).with_columns(pl.col("area").cast(pl.Decimal(8, 2))),
        RENT.convert_dtypes(),
        RENT.convert_dtypes(dtype_backend="pyarrow"),
        RENT.astype({"heating": "category", "seaside": bool}),
        RENT.assign(area=RENT.area.map(decimal.Decimal), heating=" " + RENT.heating),
    ]
    expected = design("rent ~ area + heating + seaside")
    for frame in frames:
        got = design("rent ~ area + heating + seaside", frame)
        assert list(got) == list(expected)
        close(got, expected)


def test_categories_keep_their_order_and_lose_unused_levels():
    levels = ["stove", "solar", "gas_stove", "combi", "central"]
    expected = ["heating[T.gas_stove]", "heating[T.combi]", "heating[T.central]"]
    as_enum = pl.from_pandas(RENT).with_columns(pl.col("heating").cast(pl.Enum(levels)))
    for frame in RENT.assign(heating=pd.Categorical(RENT.heating, levels)), as_enum:
        assert list(design("rent ~ heating", frame)) == expected
    assert list(design("rent ~ C(seaside)")) == ["C(seaside)[T.1]"]


def test_integer_columns_do_not_overflow_and_float32_stays():
    close(design("y ~ I(x**4)", {"x": [10**6, 2], "y": [1, 2]}).iloc[0], 1e24)
    assert design("y ~ x", {"x": np.float32([1, 2]), "y": [1, 2]}).dtypes.iloc[0] == np.float32


@pytest.mark.parametrize(
    "name, spelling",
    [
        ("floor area", "`floor area`"),
        ("yüzölçümü", "yüzölçümü"),
        (unicodedata.normalize("NFD", "yüzölçümü"), "yüzölçümü"),
        ("m²", "m²"),
        ("Floor.Area", "Floor.Area"),
        ("yield", "yield"),
        ("scale", "scale"),
        ("\ufeffsize", "size"),
        ("owner's m2 (net)", "`owner's m2 (net)`"),
    ],
)
def test_awkward_names(name, spelling):
    got = design(
        f"rent ~ {spelling} + center(log({spelling}))", RENT.rename(columns={"area": name})
    )
    assert list(got) == [name, f"center(log({name}))"]
    close(got.iloc[:, 1], np.log(RENT.area) - np.log(RENT.area).mean(), atol=1e-12)


def test_cells_and_names_are_never_evaluated():
    code = "1 / 0"
    frame = pd.DataFrame({"y": [1.0, 2, 3], f"I({code})": [1, 0, 2], "g": [f"f({code})", "b", "b"]})
    assert list(design("y ~ .", frame)) == [f"I({code})", f"g[T.f({code})]"]


def test_context_and_dot():
    got = design("rent ~ f(area, k)", context={"f": np.multiply, "k": 3})
    close(got.iloc[:, 0], 3 * RENT.area)
    assert list(
        design(
            "log(rent) ~ . - heating", RENT[["rent", "area", "heating", "floor"]], weights="floor"
        )
    ) == ["area"]


def test_missing_rows_are_counted_and_stay_aligned():
    holes = RENT.assign(w=1 + RENT.seaside)
    holes.loc["flat 2", "area"] = holes.loc["flat 9", "rent"] = holes.loc["flat 5", "w"] = np.nan
    holes.loc["flat 7", "heating"], holes.loc["flat 9", "heating"] = " ", "solar"
    formula = "np.log(rent) ~ center(area) + heating"
    with pytest.warns(MissingRowsWarning, match=r"4 of 56 rows.*area \(1\)"):
        ours = fit(jaxreg.ols, formula, holes, weights="w")
    complete = holes.drop("flat 7").dropna()
    theirs = smf.wls(formula, complete, weights=complete.w).fit()
    close(np.sort(ours.coef), np.sort(theirs.params))
    assert ours.labels.dropped == 4 and ours.df_resid == theirs.df_resid
    assert "Left out as missing" in ours.summary()
    table = ours.to_frame()
    assert table.index.equals(holes.index)
    close(table.residuals[complete.index], theirs.resid, atol=1e-12)
    assert np.isnan(table.residuals[["flat 2", "flat 7", "flat 9"]]).all()


def test_a_lag_reads_across_rows_that_are_left_out():
    frame = {"y": [1, 2, None, 4, 5], "x": [10, 20, 30, 40, 50]}
    with pytest.warns(MissingRowsWarning, match="2 of 5"):
        (X, _), options = recorded(jaxreg.ols, "y ~ lag(x)", frame)
    close(X.iloc[:, 0], [np.nan, 10, 20, 30, 40])
    close(options["weights"], [0, 1, 0, 1, 1])


def test_prediction_keeps_the_fitted_transforms():
    model = fit(jaxreg.ols, "rent ~ poly(area, 2) + scale(floor) + seaside", RENT)
    close(model.predict(pl.from_pandas(RENT[10:12])), model.fitted[10:12])
    model = pickle.loads(pickle.dumps(fit(jaxreg.ols, "rent ~ bs(area, df=4)", RENT)))
    close(model.predict({"area": [RENT.area.iloc[4], None]}), [model.fitted[4], np.nan])
    model = fit(jaxreg.ols, MODEL, RENT)
    close(model.predict(RENT.iloc[0].to_dict()), model.fitted[:1])
    close(model.predict({"area": [80], "heating": [None]}), [np.nan])
    with pytest.raises(ValueError, match="category 'solar' in row 1.*knows 'central'"):
        model.predict({"area": [80, 90], "heating": ["stove", "solar"]})
    with pytest.raises(ValueError, match="no column 'heating'"):
        model.predict({"area": [80]})
    with pytest.raises(ValueError, match="'80,5' in row 0 has a decimal comma"):
        model.predict({"area": ["80,5"], "heating": ["stove"]})


def test_a_term_that_a_new_frame_would_change_is_refused_there():
    model = fit(jaxreg.ols, "rent ~ I(area.rank()) + heating", RENT)
    with pytest.raises(ValueError, match=r"area.rank\(\)\) depends on the other rows"):
        model.predict(RENT[:2])


def test_parts_of_dates():
    frame = pl.DataFrame({"y": [1, 2], "day": pd.date_range("2020-12-31", periods=2).date.tolist()})
    close(design("y ~ I(day.dt.year)", frame).iloc[:, 0], [2020, 2021])


def test_warnings_name_columns():
    with pytest.warns(FitWarning, match=r"I\(2 \* area\) \(coef\[2\]\)"):
        fit(jaxreg.ols, "rent ~ area + I(2 * area) + floor + deposit", RENT)


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "formula, frame, message",
    [
        ("y ~ x", csv("y;x\n1;2\n2;1,5\n3;4", sep=";"), "'1,5' in row 1 has a decimal comma"),
        ("y ~ log(x)", csv("y,x\n1,2\n2,?\n3,4"), r"'\?' in row 1 is no number"),
        ("y ~ I(x * 2)", csv("y,x\n1,5%\n2,6%"), "'5%' in row 0 has a separator, sign or unit"),
        ("x ~ y", {"x": ["1", "2"], "y": [1, 2]}, "a number stored as text"),
        ("y ~ x", csv("y;x\n1;2"), "its own separator"),
        ("y ~ x", {"x": pd.date_range("2020", periods=2), "y": [1, 2]}, "holds dates"),
        ("y ~ x", {"x": [None, None], "y": [1, 2]}, r"No row is complete.*x \(2\)"),
        ("y ~ x", {"x": ["a", "a"], "y": [1, 2]}, "only the category 'a'"),
        ("y ~ x", pd.DataFrame([[1, 2, 3]], columns=[*"yxx"]), "several columns named 'x'"),
        ("y ~ log(x)", {"x": [1, -2], "y": [1, 2]}, r"log\(x\) is nan in row 1"),
        ("rent ~ log(seaside)", RENT, "is -inf in row 'flat"),
        ("rent ~ C(heating, levels=['stove', 'combi'])", RENT, "has the category"),
        ("rent ~ Area", RENT, "Did you mean area"),
        ("rent ~ area", RENT[:0], "no rows"),
        ("rent ~ floor area", RENT, "backticks"),
        ("rent ~ logg(area)", RENT, "logg"),
        ("heating ~ area", RENT, "response must be numeric"),
        ("rent + area ~ floor", RENT, "one column"),
        ("~ area", RENT, "takes a formula such as"),
        ("rent ~ s(area)", RENT, "no smooth terms"),
        ("rent ~ area + (1 | floor)", RENT, "only mixed_model"),
    ],
)
def test_mistakes_get_their_cause(formula, frame, message):
    with pytest.raises(ValueError, match=message):
        fit(jaxreg.ols, formula, frame)


def test_numeric_text_is_a_category_when_asked():
    assert list(design("y ~ C(zip)", {"y": [1, 2], "zip": ["01", "02"]})) == ["C(zip)[T.02]"]


def test_bad_weights():
    with pytest.raises(ValueError, match="other row labels"):
        fit(jaxreg.ols, MODEL, RENT, weights=RENT.area[::-1])
    with pytest.raises(ValueError, match="-1 in row 'flat 1'"):
        fit(jaxreg.ols, MODEL, RENT, weights=-np.ones(56))


def test_each_layout_gets_its_arguments():
    local = LocalPolynomial(9.0)
    (x, y, smoother), _ = recorded(jaxreg.smooth, "rent ~ area", smoother=local)
    assert smoother is local and np.array_equal(x, RENT.area) and np.array_equal(y, RENT.rent)

    formula = "rent ~ s(log(area), LocalPolynomial(0.3)) + heating"
    (Z, x, _, smoother), _ = recorded(jaxreg.partial_linear, formula)
    assert Z.shape == (56, 3) and smoother.bandwidth == 0.3
    close(x, np.log(RENT.area))

    (X, _, smoothers), _ = recorded(
        jaxreg.additive, "rent ~ s(area, LocalPolynomial(9)) + s(floor)"
    )
    assert list(X) == ["area", "floor"]
    assert [type(s) for s in smoothers] == [LocalPolynomial, SmoothingSpline]

    formula = "rent ~ area + (1 | heating) + (0 + area | seaside)"
    (X, _, (groups, slopes)), options = recorded(jaxreg.mixed_model, formula)
    assert list(X) == ["area"] and options == {"intercept": True}
    close(groups, pd.get_dummies(RENT.heating))
    close(slopes, pd.get_dummies(RENT.seaside).mul(RENT.area, axis=0))

    (X,), options = recorded(jaxreg.mcd, "~ area + deposit", key=0)
    assert list(X) == ["area", "deposit"] and options == {"key": 0}
    assert recorded(jaxreg.outlier_map, "rent ~ area + floor", columns=["floor"])[1]["columns"] == [
        1
    ]
    assert recorded(jaxreg.ridge, "rent ~ area", RENT, "gcv")[0][2] == "gcv"


def test_system_arguments():
    holes = RENT.assign(deposit=RENT.deposit.where(RENT.index != "flat 3"))
    formulas = {"a": "rent ~ area", "b": "floor ~ area", "c": "deposit ~ 0 + floor"}
    with pytest.warns(MissingRowsWarning):
        (Xs, Y), options = recorded(jaxreg.sur, formulas, holes)
    assert Xs[0] is Xs[1] and list(Y) == ["a", "b", "c"]
    assert options["intercept"] == [True, True, False] and options["weights"].sum() == 55
    options = recorded(jaxreg.sur, formulas, holes, observed="available")[1]
    assert options["observed"].sum(axis=0).tolist() == [56, 56, 55] and "weights" not in options


@pytest.mark.parametrize(
    "estimator, formula, message",
    [
        (jaxreg.smooth, "rent ~ area + floor", "one numeric term"),
        (jaxreg.partial_linear, "rent ~ area + floor", "one smooth term"),
        (jaxreg.partial_linear, "rent ~ floor + s(heating)", "one numeric variable"),
        (jaxreg.partial_linear, "rent ~ floor:s(area)", "stands alone"),
        (jaxreg.additive, "rent ~ s(area) + floor", "use partial_linear"),
        (jaxreg.mcd, "rent ~ area", "without a response"),
    ],
)
def test_formulas_that_do_not_suit_the_estimator(estimator, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(estimator, formula, RENT)


@pytest.mark.slow
def test_extras_load_only_on_use_and_a_missing_one_names_its_install_command():
    script = """
import sys, jaxreg, jaxreg.report
assert not {"pandas", "matplotlib", "polars", "formulaic", "narwhals"} & set(sys.modules)
sys.modules.update(matplotlib=None, formulaic=None)
for name in ("plot", "formula"):
    try:
        getattr(jaxreg, name)
    except ImportError as error:
        print(error)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[plot]"' in output.stdout, output.stderr
    assert 'pip install ".[formula]"' in output.stdout
