"""Slopes in a covariate, as central differences of the marginal means."""

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.means.functions import Functions, functions, slopes
from glmmx.analysis.means.grid import Grid, averaged
from glmmx.analysis.means.variables import Variables
from glmmx.exceptions import ModelError
from glmmx.formula import Recipe

_STEP = 1e-4  # of the covariate's SD; truncation and rounding then both leave about 1e-8
_JUMP = 0.1  # change in a slope as its step is doubled, which no smooth function shows


def step_for(column: pd.Series) -> float:
    """Return the step of a difference: a power of two, which adds to most values exactly."""
    return float(2 ** np.round(np.log2(_STEP * (column.std() or 1.0))))


def covariates(recipe: Recipe) -> list[str]:
    """List the numeric columns that some fixed term reads as numbers."""
    for_factors = recipe.fixed_inputs().for_factors()
    names = (name for name in recipe.fixed_variables if name not in for_factors)
    return [name for name in names if recipe.frame[name].dtype.kind in "iuf"]


def slopes_in(
    name: str, fitted: Fitted, variables: Variables, grid: Grid, which: str, part: str | None
) -> Functions:
    """Return the slopes of a grid's means."""
    spec, recipe = fitted.spec, variables.recipe
    if name in recipe.fixed_variables and name not in covariates(recipe):
        raise ModelError(f"{name!r} is a factor, and has no slope. Compare its levels by emmeans.")
    check_choice("covariate of the fixed effects", name, covariates(recipe))
    if spec.has_thresholds and which != "linear":
        raise ModelError("An ordinal response has latent slopes: omit which, or use get_margeff.")

    def over(step: float) -> Functions:
        grids = (averaged(spec, variables.shifted(name, s), grid.weighting) for s in (-step, step))
        low, high = (functions(fitted, each, which, part) for each in grids)
        return slopes(fitted, low, high, 2 * step)

    step = step_for(recipe.frame[name])
    near, far = over(step), over(2 * step)
    if abs(near.fixed - far.fixed).sum() > _JUMP * abs(near.fixed).sum():
        raise ModelError(f"The model jumps at this value of {name!r}. Choose another with at=.")
    index = functions(fitted, grid, which, part).index
    return Functions(index, near.fixed, near.offset, near.link, near.by_others, is_curved=True)
