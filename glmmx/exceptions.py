"""Errors and warnings of glmmx.

A fit that does not converge raises statsmodels' ``ConvergenceWarning``; every other cause has
its own class here, so that each can be filtered alone.
"""

import contextlib
import inspect
import os
import warnings

__all__ = [
    "ApproximationWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "GLMMWarning",
    "InferenceWarning",
    "ModelError",
    "RankWarning",
    "SeparationWarning",
    "SingularFitWarning",
    "UnseenLevelWarning",
]

_INSIDE = os.path.dirname(__file__) + os.sep, contextlib.__file__  # which wraps some of our calls


class FormulaError(ValueError):
    """The formula cannot be read or evaluated."""


class DataError(ValueError):
    """The data cannot be used as given."""


class ModelError(ValueError):
    """The requested model, method or test does not exist or is not valid here."""


class GLMMWarning(UserWarning):
    """Base class of the warnings of glmmx."""


class DataWarning(GLMMWarning):
    """The data look untidy, but were used as given."""


class RankWarning(GLMMWarning):
    """Some parameters cannot be told apart by the data."""


class SingularFitWarning(GLMMWarning):
    """A variance is estimated as zero, or a correlation as plus or minus one."""


class SeparationWarning(GLMMWarning):
    """A fixed effect has no finite estimate."""


class ApproximationWarning(GLMMWarning):
    """The method is used outside the range in which its approximation holds."""


class InferenceWarning(GLMMWarning):
    """A test or interval was changed, or could not be given."""


class UnseenLevelWarning(GLMMWarning):
    """New data hold a group that the fit has not seen."""


def warn(message: str, category: type[Warning]) -> None:
    """Raise a warning that points at the first caller outside glmmx."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
