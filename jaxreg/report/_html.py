"""What a notebook shows for a result."""

from jaxreg._base import Result
from jaxreg.report._names import is_single
from jaxreg.report._summary import summary_of, tabulate


def to_html(result: Result) -> str | None:
    """Return a result's summary as HTML, with every name escaped.

    A batch, or a result with no table of its own, gives None, and a notebook shows its ``repr``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> jaxreg.report.to_html(fit)[:5]
    '<div>'
    """
    has_table = tabulate.dispatch(type(result)) is not tabulate.dispatch(object)
    return summary_of(result)._repr_html_() if has_table and is_single(result) else None
