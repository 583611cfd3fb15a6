"""Linear and generalised linear mixed models, as an extension of statsmodels."""

from glmmx import datasets, exceptions
from glmmx._version import __version__
from glmmx.compare import compare_methods, compare_models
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
    "Toeplitz",
    "Unstructured",
    "__version__",
    "compare_methods",
    "compare_models",
    "datasets",
    "exceptions",
    "genomic_matrix",
    "glmm",
]
