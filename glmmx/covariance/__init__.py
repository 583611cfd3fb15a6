"""From variance parameters to the covariances G and R."""

from glmmx.covariance.parameters import CovarianceModel, Covariances, Heterogeneity, TermModel
from glmmx.covariance.relationship import Relationship
from glmmx.covariance.residual.covariance import Residual
from glmmx.covariance.scaling import LogLinear, Scaling, Stratified, scaling_for
from glmmx.covariance.structures.autoregressive import Autoregressive
from glmmx.covariance.structures.block_diagonal import NEARLY_ZERO, BlockDiagonal, Root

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
