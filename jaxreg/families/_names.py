"""Families and links by name."""

from typing import Any

import jax

from jaxreg._inputs import as_choice, as_setting
from jaxreg.families import _links
from jaxreg.families._continuous import Gamma, Gaussian, InverseGaussian
from jaxreg.families._counts import Binomial, NegativeBinomial, Poisson, QuasiBinomial, QuasiPoisson
from jaxreg.families._family import Family
from jaxreg.families._links import Link

_FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "poisson": Poisson,
    "gamma": Gamma,
    "inverse_gaussian": InverseGaussian,
    "negative_binomial": NegativeBinomial,
    "quasibinomial": QuasiBinomial,
    "quasipoisson": QuasiPoisson,
    "quasi_binomial": QuasiBinomial,
    "quasi_poisson": QuasiPoisson,
}
_LINKS: dict[str, type[Link]] = {
    "identity": _links.Identity,
    "log": _links.Log,
    "logit": _links.Logit,
    "probit": _links.Probit,
    "cloglog": _links.CLogLog,
    "cauchit": _links.Cauchit,
    "inverse": _links.Inverse,
    "inverse_square": _links.InverseSquare,
    "sqrt": _links.Sqrt,
}


def as_family(family: Family | str, dtype: Any = None) -> Family:
    """Check a family or its name; with a ``dtype``, convert its constants too."""
    family = _instance("family", family, Family, _FAMILIES)
    if dtype is None:
        return family
    shape: dict[str, Any] = {"above": 0, "finite": False}
    return _checked(family, dtype, **(shape if isinstance(family, NegativeBinomial) else {}))


def as_link(link: Link | str | None, family: Family, dtype: Any) -> Link:
    """Check a link or its name; None is the family's default."""
    link = _instance("link", family.default_link if link is None else link, Link, _LINKS)
    if link.limits[1] == 1 and family.bounds[1] > 1:
        raise ValueError(
            f"The {name_of(link)} link keeps the mean below 1, so it does not suit the "
            f'{name_of(family)} family; use "binomial" or "quasibinomial".'
        )
    return _checked(link, dtype)


def name_of(one: Family | Link) -> str:
    """Return the name that selects a family or link, or else its class's."""
    known = (name for name, kind in (_FAMILIES | _LINKS).items() if type(one) is kind)
    return next(known, type(one).__name__)


def _instance(name: str, given: Any, base: type, known: dict[str, Any]) -> Any:
    if isinstance(given, type) and issubclass(given, base):
        raise ValueError(f"{name} is a class; pass an instance, such as {given.__name__}().")
    return given if isinstance(given, base) else known[as_choice(name, given, known)]()


def _checked(one: Any, dtype: Any, **limits: Any) -> Any:
    def convert(path: Any, value: Any) -> Any:
        return as_setting(type(one).__name__ + jax.tree_util.keystr(path), value, dtype, **limits)

    return jax.tree_util.tree_map_with_path(convert, one)
