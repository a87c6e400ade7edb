"""What a notebook shows for a result."""

from jaxreg._core import Result
from jaxreg.report._names import is_single
from jaxreg.report._summary import summarize


def to_html(result: Result) -> str | None:
    """Return a result's summary as HTML, with every name escaped.

    A batch has no single table and gives None, so that a notebook shows its ``repr``.
    """
    return summarize(result)._repr_html_() if is_single(result) else None
