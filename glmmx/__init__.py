"""Linear and generalised linear mixed models, as an extension of statsmodels."""

from glmmx import datasets, exceptions
from glmmx._version import __version__
from glmmx.compare import compare_methods, compare_models
from glmmx.model import GLMM, GLMMResults, glmm
from glmmx.pedigree import Pedigree
from glmmx.specification import AR1, CAR1

__all__ = [
    "AR1",
    "CAR1",
    "GLMM",
    "GLMMResults",
    "Pedigree",
    "__version__",
    "compare_methods",
    "compare_models",
    "datasets",
    "exceptions",
    "glmm",
]
