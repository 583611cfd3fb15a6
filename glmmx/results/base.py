"""What every topic of the results starts from."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar, cast

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from glmmx import _habits
from glmmx._guards import suggestion
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances import components
from glmmx.analysis.variances.effects import Effects
from glmmx.exceptions import ModelError
from glmmx.reporting import for_stargazer

ByGroup = dict[str, pd.DataFrame]
R = TypeVar("R", bound="ResultsBase")


class ResultsBase(LikelihoodModelResults):
    """A model with its fit, neither of which ever changes."""

    def __init__(self, model: Any, fitted: Fitted) -> None:
        self._model = model
        self._fitted = fitted
        self._components = components.Components(fitted)
        self._effects = Effects(fitted)
        self._cache: dict[str, Any] = {}
        for_stargazer.introduce(cast(Any, type(self)))

    def _like(self: R, fitted: Fitted) -> R:
        """Return the results of another fit, with a model to match."""
        return type(self)(self._model._from_specification(fitted.spec), fitted)

    if not TYPE_CHECKING:  # or every misspelling would pass the type check

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or hasattr(type(self), name):  # its own error is the news
                return object.__getattribute__(self, name)
            hint = suggestion(name, (), _habits.RESULTS)
            raise AttributeError(f"A fit has no {name!r}.{hint}", name=name, obj=self)

    def __copy__(self: R) -> R:
        return type(self)(self._model, self._fitted)

    def __deepcopy__(self: R, memo: Any) -> R:
        return self.__copy__()

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: results cannot be changed."""
        raise NotImplementedError("Results cannot be changed. Use model.fit() for new ones.")

    def remove_data(self) -> NoReturn:
        """Not available: tests and predictions are worked out from the data when asked for."""
        raise NotImplementedError("The results need their data. Use coef_table() to keep numbers.")

    @cached_property
    def _results(self: R) -> R:
        """Statsmodels' tools, such as MICE, unwrap a result by this name. Ours has no wrapper."""
        return self


def fitted_of(result: Any) -> Fitted:
    """Return the inside of a result, or refuse what is not one."""
    if not isinstance(result, ResultsBase):
        hint = " Call .fit() on it first." * hasattr(result, "fit")
        raise ModelError(f"Expected the result of GLMM.fit(), not a {type(result).__name__}.{hint}")
    return result._fitted
