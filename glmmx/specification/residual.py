"""The residual's part of the covariance model: its variances, its structure, and what is known."""

from typing import Any

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import Correlation, CovarianceModel, Covariances, LogLinear
from glmmx.covariance.structures.known import KnownCovariance
from glmmx.exceptions import ModelError
from glmmx.formula import Matrices
from glmmx.formula.request import RESIDUAL
from glmmx.specification.known_covariance import known_places, not_definite
from glmmx.specification.known_variance import known_residual, read_matrix
from glmmx.specification.options import Options
from glmmx.specification.places import check_series, find_places, place_labels
from glmmx.specification.terms import Term

_KNOWN_RESIDUAL = f"known_variance[{RESIDUAL!r}]"


def held_scale(model: CovarianceModel, matrices: Matrices, options: Options) -> float | None:
    """Return the scale that ``known_variance`` gives, if any; for a matrix, its unit."""
    if RESIDUAL not in options.known_variance:
        return None
    given, structure = options.known_variance[RESIDUAL], model.correlation
    if structure is None or not structure.has_variances:
        return float(read_matrix(given, [RESIDUAL], _KNOWN_RESIDUAL)[0, 0])
    return residual_params(structure, matrices, given)[0]


def residual_params(
    structure: Correlation, matrices: Matrices, given: Any, what: str = _KNOWN_RESIDUAL
) -> tuple[float, Floats]:
    """Return the scale and the parameters of a matrix that is labelled by times or traits."""
    assert matrices.series is not None
    names = place_labels(matrices.series, structure.places)
    return known_residual(given, structure, names.tolist(), what)


def covariance_model(
    terms: tuple[Term, ...], matrices: Matrices, options: Options
) -> tuple[CovarianceModel, Floats]:
    """Return the covariance model, and the rows' weights divided by any known variances."""
    covariates, structure = matrices.variance.get(RESIDUAL), options.correlation
    weights = matrices.weights
    scaling = None if covariates is None else LogLinear(covariates.values)
    if options.powered and not (scaling and scaling.n_params):
        raise ModelError(
            f"re_ratio makes the SD of {min(options.powered)!r} a power of the residual's, so that "
            "must differ between rows. Add a scale_formula, like '~ env'."
        )
    models = tuple(term.model for term in terms)
    if structure is None or matrices.series is None:
        return CovarianceModel(models, scaling), weights
    if not isinstance(structure, KnownCovariance):
        if not options.traits:  # traits may all be measured on different records
            check_series(matrices.series)
        structure = structure.on(find_places(structure, matrices.series, matrices.index))
        known = None
        if structure.has_variances and RESIDUAL in options.known_variance:
            known = residual_params(structure, matrices, options.known_variance[RESIDUAL])[1]
        return CovarianceModel(models, scaling, structure, known_residual=known), weights
    places, variances = known_places(structure.V, matrices)
    if options.family.is_discrete and not np.allclose(variances, 1):
        raise ModelError(
            f"The variance of a {options.family.name} response follows from its mean, so "
            "KnownCovariance must be a correlation matrix, with ones on its diagonal."
        )
    model = CovarianceModel(models, scaling, bound := structure.on(places))
    try:
        Covariances(model, model.homogeneous([1.0] * len(models), 1.0)).residual(weights)
    except np.linalg.LinAlgError:
        raise not_definite(bound, matrices.index) from None
    return model, weights if options.family.is_discrete else weights / variances
