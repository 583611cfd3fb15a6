"""Estimation methods. Arrays in, a frozen `Fit` out."""

from glmmx.estimation.findings import Findings, examine
from glmmx.estimation.fit import Fit, WorkingFit
from glmmx.estimation.joint_fit import JointFit
from glmmx.estimation.methods import METHODS, computing, estimate
from glmmx.estimation.problem import Problem, Settings, Start

__all__ = [
    "METHODS",
    "Findings",
    "Fit",
    "JointFit",
    "Problem",
    "Settings",
    "Start",
    "WorkingFit",
    "computing",
    "estimate",
    "examine",
]
