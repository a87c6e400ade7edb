"""From a frame to a paper's table and figure: does a firm's market value drive its investment?"""

import argparse

import jax
import pandas as pd

import jaxreg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="skip the search for influential rows")
parser.add_argument("--figure", help="save the figure here")
options = parser.parse_args()
jax.config.update("jax_enable_x64", True)

firms = pd.DataFrame(jaxreg.datasets.grunfeld().columns).sort_values(["firm", "year"])
firms = firms.assign(last_value=firms.groupby("firm")["value"].shift()).dropna()


def fit(method, terms):
    model = f"log(invest) ~ log(capital) + {terms}"
    return jaxreg.formula.fit(method, model, firms, cov_type="CR1", clusters="firm")


fits = {
    "Pooled": fit(jaxreg.ols, "log(value)"),
    "Within": fit(jaxreg.ols, "log(value) | firm"),
    "Two-way": fit(jaxreg.ols, "log(value) | firm + year"),
    "IV": fit(jaxreg.iv, "[log(value) ~ log(last_value)] | firm + year"),
}
names = {"log(value)": "Market value (β₁)", "log(capital)": "Capital (β₂)"}
table = jaxreg.report.compare(
    fits,
    keep=list(names),
    rename=names | {"firm": "Firm", "year": "Year"},
    errors="below",
    decimals=3,
    stars=True,
    measures=["r2", "within_r2"],
    sensitivity=[] if options.quick else {"column": "log(value)", "change": "significance"},
    notes="Grunfeld's firms, 1936-1954, in logarithms. IV uses last year's value.",
)
print(table, table.to_latex(), sep="\n\n")
if options.figure:
    jaxreg.plot.effect(fits["Two-way"], "value").figure.savefig(options.figure, dpi=120)
