"""Could a few flats overturn what the rent data say? The set, its proof, and how usual that is."""

import argparse

import jax

import jaxreg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="run few replicates")
parser.add_argument("--figure", help="save the figure here")
options = parser.parse_args()
jax.config.update("jax_enable_x64", True)

formula = "log(rent) ~ area + floor + deposit + heating + renovated + seaside"
fit = jaxreg.formula.fit(jaxreg.ols, formula, jaxreg.datasets.rent())
print(fit.coef_frame().round(4), end="\n\n")

# No row has an alarming Cook's distance, but that says little about groups of rows.
print(f"The largest Cook's distance is {jaxreg.influence(fit).cook.max():.2f}.\n")
for name in ("area", "renovated"):
    found = jaxreg.sensitivity(fit, name, change="significance", max_rows=20)
    print(found.summary(), end="\n\n")

# A weak effect is easily overturned in clean data too; a low rate would point at these rows.
print(found.calibrate(jax.random.key(0), replicates=20 if options.quick else 999).summary())
if options.figure:
    jaxreg.plot.sensitivity(found).figure.savefig(options.figure, dpi=120)
