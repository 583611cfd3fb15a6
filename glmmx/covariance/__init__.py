"""From variance parameters to the covariances G and R."""

from glmmx.covariance.correlation import Correlation
from glmmx.covariance.covariances import Covariances
from glmmx.covariance.effects.base import EffectStructure
from glmmx.covariance.effects.block_diagonal import BlockDiagonal
from glmmx.covariance.parameters import CovarianceModel, Heterogeneity, TermModel
from glmmx.covariance.places import Places
from glmmx.covariance.relationship import Relationship
from glmmx.covariance.residual.covariance import Residual
from glmmx.covariance.root import NEARLY_ZERO, Root
from glmmx.covariance.scaling import LogLinear, Powered, Scaling, Signed, Stratified, scaling_for
from glmmx.covariance.structure import Reading, Structure

__all__ = [
    "NEARLY_ZERO",
    "BlockDiagonal",
    "Correlation",
    "CovarianceModel",
    "Covariances",
    "EffectStructure",
    "Heterogeneity",
    "LogLinear",
    "Places",
    "Powered",
    "Reading",
    "Relationship",
    "Residual",
    "Root",
    "Scaling",
    "Signed",
    "Stratified",
    "Structure",
    "TermModel",
    "scaling_for",
]
