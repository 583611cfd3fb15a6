"""A linear mixed model in the rows that `design.rotation` gives it, where that applies."""

from glmmx.design.rotation import Rotation
from glmmx.estimation.linear.algorithms import DIRECT
from glmmx.estimation.linear.henderson import LinearModel
from glmmx.estimation.problem import Settings


class RotatedModel(LinearModel):
    """A model with the original's β, θ and likelihood, in rotated rows and effects."""

    def __init__(self, original: LinearModel, rotation: Rotation) -> None:
        # Least squares is off the response before it is rotated, so its origin costs no digits.
        rest = rotation.apply(original.columns[:, -1])
        super().__init__(original.design.rotated(rotation), rest, original.weights)
        self.shift = self.shift + original.shift
        self.rotation = rotation


def quickest_form(model: LinearModel, settings: Settings) -> LinearModel:
    """Return the rotated model, if a fit takes the same steps in it; or else the model itself."""
    if settings.method != "exact" or settings.algorithm in DIRECT or model.repeats is not None:
        return model
    if model.design.covariance.curved:  # the search among their maxima depends on the design
        return model
    rotation = model.design.rotation(model.weights)
    return model if rotation is None else RotatedModel(model, rotation)
