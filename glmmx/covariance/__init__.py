"""From variance parameters to the covariances G and R."""

from glmmx.covariance.correlation import Autoregressive
from glmmx.covariance.parameters import CovarianceModel, Covariances, Heterogeneity, TermModel
from glmmx.covariance.relationship import Relationship
from glmmx.covariance.residual import Residual
from glmmx.covariance.scaling import LogLinear, Scaling, Stratified, scaling_for
from glmmx.covariance.structure import NEARLY_ZERO, BlockDiagonal, Root

__all__ = [
    "NEARLY_ZERO",
    "Autoregressive",
    "BlockDiagonal",
    "CovarianceModel",
    "Covariances",
    "Heterogeneity",
    "LogLinear",
    "Relationship",
    "Residual",
    "Root",
    "Scaling",
    "Stratified",
    "TermModel",
    "scaling_for",
]
