"""Errors and warnings of glmmx.

A fit that does not converge raises statsmodels' ``ConvergenceWarning``; every other cause has
its own class here, so that each can be filtered alone.
"""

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
