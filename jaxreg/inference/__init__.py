"""Estimates, tests and intervals that work on any fit."""

from jaxreg.inference._estimates import Estimates, contrast, delta_method
from jaxreg.inference._jackknife_plus import jackknife_plus
from jaxreg.inference._permutation import PermutationTest, adjust_pvalues, permutation_test

__all__ = [
    "Estimates",
    "PermutationTest",
    "adjust_pvalues",
    "contrast",
    "delta_method",
    "jackknife_plus",
    "permutation_test",
]
