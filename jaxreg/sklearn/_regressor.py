"""A scikit-learn regressor around any estimator."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxreg._base import Data, with_labels
from jaxreg._base.keys import is_key
from jaxreg._model import Fit, LinearFit
from jaxreg._model.responses import MultiResponseFit
from jaxreg.linear import ols
from jaxreg.penalized import lasso, ridge
from jaxreg.report.internal import require

_MANY_RESPONSES = (ols, ridge, lasso)
_FLOATS = [np.float64, np.float32]


class Regressor(RegressorMixin, BaseEstimator):
    """A scikit-learn estimator that calls ``method(X, y, **options)``.

    Its parameters are ``method`` and the options, so a search can set any option, whether it was
    given here or not. Precision follows ``X``, also where JAX is set to float32.

    Args:
        method: an estimator such as ``jaxreg.huber``, or a function that returns a ``Fit``.
            For ``partial_linear`` the last column of ``X`` is the smoothed one.
        options: its other arguments, by name. ``key`` may be an integer seed.

    Attributes:
        fit_: the result of ``method``, with NumPy arrays.
        coef_, intercept_: the slopes and the intercept of a linear fit, in scikit-learn's shapes.

    >>> from sklearn.model_selection import GridSearchCV
    >>> model = jaxreg.sklearn.Regressor(jaxreg.ridge)
    >>> search = GridSearchCV(model, {"penalty": [1.0, 1e6]}, cv=3)
    >>> search.fit(*jaxreg.datasets.stackloss()).best_params_
    {'penalty': 1.0}
    """

    def __init__(self, method: Callable[..., Any], **options: Any) -> None:
        self.method = method
        self._options = options

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return ``method``, and the options that have been set."""
        return {"method": self.method, **self._options}

    def set_params(self, **params: Any) -> Self:
        """Set ``method`` or any options; ``fit`` checks them."""
        self.method = params.pop("method", self.method)
        self._options = self._options | params
        return self

    def __getattr__(self, name: str) -> Any:
        if name in (options := vars(self).get("_options", {})):
            return options[name]
        raise AttributeError(f"'Regressor' object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        own = name == "method" or name.startswith("_") or name.endswith("_")
        if own or not (name in self._options or name in self._arguments()):
            super().__setattr__(name, value)
        else:
            self._options = self._options | {name: value}

    def fit(self, X: Data, y: Data, sample_weight: Data | None = None, **by_row: Any) -> Self:
        """Fit the method. ``by_row`` are further arguments that go by row, such as ``clusters``.

        ``sample_weight`` says how much each row counts. It is passed as ``weights``, and with
        ``weighting="loss"`` if the method has that option and it has not been set.
        """
        takes = getattr(self.method, "takes", "regression")
        if not callable(self.method) or takes in ("system", "multivariate", "density"):
            raise TypeError(
                f"method must be a regression of y on X, such as jaxreg.ols; got {self.method!r}."
            )
        many = self.method in _MANY_RESPONSES
        X, y = validate_data(self, X, y, dtype=_FLOATS, y_numeric=True, multi_output=many)
        options = self._options | by_row
        if sample_weight is not None:
            options["weights"] = sample_weight
            if "weighting" in self._arguments():
                options.setdefault("weighting", "loss")
        if isinstance(options.get("key"), int | np.integer):
            options["key"] = jax.random.key(options["key"])
        with jax.enable_x64(True):
            fit = self.method(*self._regressors(X), y.astype(X.dtype), **options)
        if not isinstance(fit, Fit | MultiResponseFit):
            raise TypeError(f"method must return one fit, but gave a {type(fit).__name__}.")
        # JAX would round its own arrays to float32 when it unpickles them in another process.
        on_host = jax.tree.map(lambda a: a if is_key(a) else np.asarray(a), fit)
        self.fit_ = with_labels(on_host, fit.labels)
        return self

    def predict(self, X: Data, **by_row: Any) -> np.ndarray:
        """Return the means at rows ``X``; ``by_row`` goes to the fit's own ``predict``."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=_FLOATS, reset=False)
        with jax.enable_x64(True):
            return np.array(self.fit_.predict(*self._regressors(X), **by_row))

    @property
    def coef_(self) -> np.ndarray:
        return self._linear().coef[int(self.fit_.intercept) :].T

    @property
    def intercept_(self) -> Any:
        return self._linear().coef[0] if self._linear().intercept else 0.0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.method in _MANY_RESPONSES
        return tags

    def _arguments(self) -> Mapping[str, Any]:
        return inspect.signature(self.method).parameters if callable(self.method) else {}

    def _regressors(self, X: np.ndarray) -> tuple[Any, ...]:
        """Return the method's arguments before y, with the names of any fitted frame."""
        partial = getattr(self.method, "takes", None) == "partial"
        columns = X[:, :-1] if partial else X
        if (names := getattr(self, "feature_names_in_", None)) is not None:
            columns = require("pandas", None).DataFrame(columns, columns=names[: columns.shape[1]])
        return (columns, X[:, -1]) if partial else (columns,)

    def _linear(self) -> Any:
        if not isinstance(self.fit_, LinearFit | MultiResponseFit):
            raise AttributeError("Only a linear fit has coef_ and intercept_.")
        return self.fit_
