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
    """The formula cannot be read or evaluated.

    Examples
    --------
    >>> import glmmx
    >>> glmmx.glmm("y ~ x", {"y": [1.0, 2.0]})
    Traceback (most recent call last):
    glmmx.exceptions.FormulaError: Unknown column 'x'. The columns are: 'y'.
    """


class DataError(ValueError):
    """The data cannot be used as given.

    Examples
    --------
    >>> import glmmx
    >>> glmmx.glmm("y ~ 1", {"y": [1.0, 1.0]})
    Traceback (most recent call last):
    glmmx.exceptions.DataError: The response 'y' is constant in the rows used: nothing to model.
    """


class ModelError(ValueError):
    """The requested model, method or test does not exist or is not valid here.

    Examples
    --------
    >>> import glmmx
    >>> glmmx.glmm("y ~ 1", {"y": [1.0, 2.0]}, missing="fill")
    Traceback (most recent call last):
    glmmx.exceptions.ModelError: Unknown missing 'fill'. Choose from 'drop', 'raise'.
    """


class GLMMWarning(UserWarning):
    """Base class of the warnings of glmmx. Filter it to silence all, or a subclass for one cause.

    Examples
    --------
    >>> import glmmx
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", glmmx.exceptions.SingularFitWarning)
    ...     result = glmmx.glmm("Yield ~ (1 | Batch)", glmmx.datasets.load("dyestuff2")).fit()
    """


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
