"""Small public data sets, as NumPy arrays.

Each function returns a ``Dataset``, which unpacks as ``X, y``.

>>> X, y = jaxreg.datasets.rent()
>>> X.shape, y.shape
((56, 8), (56,))
"""

from jaxreg.datasets._dataset import Dataset
from jaxreg.datasets._masking import hbk
from jaxreg.datasets._regression import diabetes, rent, stackloss
from jaxreg.datasets._systems import SystemDataset, grunfeld

__all__ = ["Dataset", "SystemDataset", "diabetes", "grunfeld", "hbk", "rent", "stackloss"]
