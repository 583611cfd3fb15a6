"""Maximise a smooth function of covariance matrices and other parameters. Knows no model."""

from glmmx.optimise.extrapolation import extrapolate
from glmmx.optimise.frame import Frame
from glmmx.optimise.hessian import (
    covariance_on_face,
    differentiate,
    frame_at,
    observed_information,
)
from glmmx.optimise.newton import (
    InfeasibleError,
    Outcome,
    Point,
    Step,
    line_search,
    maximise,
    true_curvature,
    try_move,
)
from glmmx.optimise.orthant import best_directions
from glmmx.optimise.region import Region
from glmmx.optimise.step import best_step

__all__ = [
    "Frame",
    "InfeasibleError",
    "Outcome",
    "Point",
    "Region",
    "Step",
    "best_directions",
    "best_step",
    "covariance_on_face",
    "differentiate",
    "extrapolate",
    "frame_at",
    "line_search",
    "maximise",
    "observed_information",
    "true_curvature",
    "try_move",
]
