"""Linear and generalised linear mixed models, as an extension of statsmodels."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from glmmx import _habits, datasets, exceptions
from glmmx._version import __version__
from glmmx.compare import compare_methods, compare_models, summary_col
from glmmx.covariance.structures.antedependence import Antedependence
from glmmx.covariance.structures.arma import ARMA
from glmmx.covariance.structures.autoregressive import AR1, CAR1
from glmmx.covariance.structures.compound_symmetry import CompoundSymmetry
from glmmx.covariance.structures.known import KnownCovariance
from glmmx.covariance.structures.separable import AR1xAR1
from glmmx.covariance.structures.spatial import Spatial
from glmmx.covariance.structures.toeplitz import Toeplitz
from glmmx.covariance.structures.unstructured import Unstructured
from glmmx.model import GLMM, GLMMResults, glmm
from glmmx.pedigree import InverseRelationship, Pedigree, genomic_matrix
from glmmx.study import Study

__all__ = [
    "AR1",
    "ARMA",
    "CAR1",
    "GLMM",
    "AR1xAR1",
    "Antedependence",
    "CompoundSymmetry",
    "GLMMResults",
    "InverseRelationship",
    "KnownCovariance",
    "Pedigree",
    "Spatial",
    "Study",
    "Toeplitz",
    "Unstructured",
    "__version__",
    "compare_methods",
    "compare_models",
    "datasets",
    "exceptions",
    "genomic_matrix",
    "glmm",
    "summary_col",
]


def __dir__() -> list[str]:
    return sorted(__all__)


if not _TYPE_CHECKING:  # or every misspelling would pass the type check

    def __getattr__(name: str) -> object:
        hint = f" {_habits.PACKAGE[name]}" if name in _habits.PACKAGE else ""
        raise AttributeError(f"module 'glmmx' has no attribute {name!r}.{hint}")
