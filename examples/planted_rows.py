"""Fifty planted rows in 500: which partially linear measures find a group that masks itself?

The design is that of S. Türkan, PhD thesis, Hacettepe University, 2012, which states no bandwidth.
"""

import jax
import numpy as np

import jaxreg

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
planted = np.arange(500) >= 450
x = np.where(planted, rng.uniform(5, 10, 500), rng.uniform(0, 1, 500))
z = np.arange(1, 501) / np.where(planted, 50, 450)
errors = np.where(planted, rng.normal(5, 2**0.5, 500), rng.normal(0, 0.02**0.5, 500))
fit = jaxreg.partial_linear(z, x, 0.5 * z + (x - 0.5) ** 2 + errors, jaxreg.LocalPolynomial(1.0))

measures = jaxreg.influence(fit)
for rules, flags in ("jaxreg's", measures.flags()), ("the thesis's", measures.published_flags()):
    print(f"\nBy {rules} limits: planted rows found, and false alarms in 450")
    for name, mask in flags.items():
        print(f"{name:<12}{mask[planted].sum():>4}{mask[~planted].sum():>5}")
