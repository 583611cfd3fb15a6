"""X and Z as the solver sees them, and the pattern of Henderson's matrix."""

from glmmx.design.block import Block
from glmmx.design.design import Design
from glmmx.design.equations import Equations
from glmmx.design.fixed import FixedBasis
from glmmx.design.orthonormal import orthonormalise

__all__ = ["Block", "Design", "Equations", "FixedBasis", "orthonormalise"]
