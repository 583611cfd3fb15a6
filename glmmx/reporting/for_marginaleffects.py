"""A fit as the package marginaleffects wants one. Importing this module imports that package."""

from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes import ModelAbstract, ModelVault

from glmmx._typing import Floats
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.prediction import new_rows
from glmmx.estimation import computing
from glmmx.exceptions import ModelError
from glmmx.families import CATEGORICAL, Given
from glmmx.linalg.indexing import as_dense
from glmmx.postestimation.targets import needs_dispersion

_RESPONSE = "response_"  # the formula's left side need not be a name


class Adapter(ModelAbstract):
    """The mean at random effects of zero, as a function of the fixed effects."""

    df_resid = np.inf  # which marginaleffects would take for the df of every test

    @computing()
    def __init__(self, fitted: Fitted) -> None:
        fitted = fitted.of_part("both")
        spec, recipe = fitted.spec, fitted.spec.require_recipe("to_marginaleffects")
        is_plain = spec.family.response_kind not in CATEGORICAL and not spec.traits
        if not is_plain or needs_dispersion(spec.family, "mean"):
            raise ModelError(
                "marginaleffects gets one mean a row, as a function of the fixed effects alone, "
                "which this model does not have. Use get_margeff, emmeans or emtrends."
            )
        given = {role: getattr(recipe.request, role) for role in ("offset", "exposure")}
        named = [each for each in given.values() if isinstance(each, str)]
        frame = recipe.frame[
            list(dict.fromkeys([*recipe.fixed_variables, *recipe.offset_variables, *named]))
        ]
        factors = recipe.fixed_factors
        columns = [_as_polars(frame[name], is_factor=name in factors) for name in frame]
        self._arrays = {k: f"{k}_" for k, each in given.items() if isinstance(each, np.ndarray)}
        columns += [pl.Series(v, given[k][spec.matrices.used]) for k, v in self._arrays.items()]
        right = " + ".join(f"`{each.name}`" for each in columns) or "1"
        vault = ModelVault(
            coef=coefficients.params(fitted).to_numpy(),
            coefnames=np.array(spec.names),
            formula=f"{_RESPONSE} ~ {right}",
            modeldata=pl.DataFrame([pl.Series(_RESPONSE, spec.problem.y), *columns]),
            package="glmmx",
            vcov=coefficients.covariance(fitted).to_numpy(),
            variable_names=[_RESPONSE, *recipe.fixed_variables],
        )
        super().__init__(fitted, vault)

    def get_vcov(self, vcov: Any = True) -> Floats | None:
        """Return the covariance of the fixed effects, unless none is wanted."""
        if not isinstance(vcov, bool):
            raise ModelError("For a sandwich, wrap the result of get_robustcov_results().")
        return self.vault.vcov if vcov else None

    @computing()
    def get_exog(self, newdata: pl.DataFrame) -> Floats:
        """Return (rows, predictors, columns of X and then the offset); NaN in incomplete rows."""
        spec = self.model.spec
        given = {role: self._arrays.get(role) for role in ("offset", "exposure", "weights")}
        new = new_rows.read(spec, newdata, (), omitted=False, residual=False, arguments=given)
        stacked = np.column_stack([as_dense(new.rows.fixed)[:, spec.shown], new.rows.offset])
        return new.with_gaps(np.stack(np.split(stacked, spec.stacking.count), axis=1))

    @computing()
    def get_predict(self, params: Floats, newdata: Floats) -> pl.DataFrame:
        """Return the means at some fixed effects."""
        fit, count = self.model.fit, len(newdata)
        eta, given = (
            newdata @ np.append(params, 1),
            Given(np.zeros(count), np.ones(count), 1.0, fit.extra),
        )
        means = fit.problem.family.mean(given, eta.T.ravel())
        return pl.DataFrame({"rowid": np.arange(count, dtype=np.int32), "estimate": means})


def _as_polars(column: pd.Series, *, is_factor: bool) -> pl.Series:
    if not is_factor or column.dtype == bool:
        return pl.Series(column.name, column.to_numpy())
    levels = pd.Categorical(column)
    names = pl.Series(column.name, [str(each) for each in levels.categories])
    return names.cast(pl.Enum(names)).gather(levels.codes.astype(np.int64))
