"""Slopes in a covariate, as central differences of the marginal means."""

import numpy as np

from glmmx._guards import check_choice
from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.means.functions import Functions, functions, slopes
from glmmx.analysis.means.grid import Grid, averaged
from glmmx.analysis.means.steps import JUMP, Steps
from glmmx.analysis.means.variables import Variables
from glmmx.exceptions import ModelError
from glmmx.formula import Recipe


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

    steps, values = Steps.of(recipe.frame[name], recipe), variables.values[name].to_numpy(float)

    def means_at(moved: Floats) -> Functions:
        own = averaged(spec, variables.with_values(name, moved), grid.weighting)
        return functions(fitted, own, which, part)

    def over(step: Floats) -> Functions:
        return slopes(fitted, *steps.sides(values, step, means_at), 2 * step[places])

    step, index = steps.at(values), functions(fitted, grid, which, part).index
    if name in index.names:
        places = variables.values[name].get_indexer(index.get_level_values(name))
    else:  # the means average over its values, which then share one step
        step, places = np.full(len(step), step.min()), np.zeros(len(index), dtype=np.intp)
    near, far = over(step), over(2 * step)
    if abs(near.fixed - far.fixed).sum() > JUMP * abs(near.fixed).sum():
        raise ModelError(
            f"The model jumps, or has no finite slope, at this value of {name!r}. Choose another "
            "with at=."
        )
    return Functions(index, near.fixed, near.offset, near.link, near.by_others, is_curved=True)
