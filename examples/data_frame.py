"""A whole analysis from a data frame: a formula, its checks, its influential rows, a figure."""

import argparse

import jax
import pandas as pd

import jaxreg
from jaxreg import checks


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run only one check")
    parser.add_argument("--figure", metavar="PATH", help="save the overview figure")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    flats = pd.DataFrame(jaxreg.datasets.rent().columns)
    flats.index = [f"flat {i + 1}" for i in flats.index]
    formula = "log(rent) ~ area + floor + deposit + heating + renovated + seaside"
    fit = jaxreg.formula.fit(jaxreg.ols, formula, flats)
    print(fit.summary())

    tests = [checks.shapiro_wilk, checks.breusch_pagan, checks.reset, checks.vif]
    for test in tests[:1] if options.quick else tests:
        print(f"\n{test(fit).summary()}")

    measures = jaxreg.influence(fit).to_frame()
    print(f"\n{measures.nlargest(3, 'cook')[['leverage', 'rstudent', 'cook']]}")
    if options.figure:
        jaxreg.plot.overview(fit)[0, 0].figure.savefig(options.figure, dpi=100)


if __name__ == "__main__":
    main()
