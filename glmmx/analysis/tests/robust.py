"""Choose the clusters of a sandwich covariance."""

from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx._typing import Ints
from glmmx.analysis.by_trait import for_rows
from glmmx.analysis.fitted import Fitted, Robust
from glmmx.estimation import WorkingFit
from glmmx.exceptions import DataError, ModelError
from glmmx.formula.data.columns import read_column
from glmmx.inference.sandwich import ReducedBiasSandwich, Sandwich, are_independent
from glmmx.specification import Specification

_KINDS = {"CR0": Sandwich, "CR2": ReducedBiasSandwich}


def with_sandwich(fitted: Fitted, kind: str, groups: Any) -> Fitted:
    """Return the fit with a cluster-robust covariance of its fixed effects."""
    check_choice("cov_type", kind, _KINDS)
    if fitted.spec.has_thresholds:
        raise ModelError("An ordinal response has no sandwich covariance. Use a bootstrap.")
    if not isinstance(fitted.fit, WorkingFit):
        raise ModelError(
            "The sandwich needs estimating equations in which the fixed effects do not depend on "
            "the variances: a linear model, or a linearisation such as method='schall' or 'gar'."
        )
    name, clusters = _outermost(fitted.spec) if groups is None else _given(fitted.spec, groups)
    if fitted.spec.design.clusters.max() < 1:
        raise ModelError(
            "The sandwich needs independent clusters of rows, but crossed or related random "
            "effects, or one series, join all rows. Use ddf='kenward-roger' or a bootstrap."
        )
    if groups is None and not fitted.spec.terms and fitted.fit.problem.repeats is not None:
        raise ModelError(
            "The independent units of a frequency table are its records, not its rows. Give the "
            "clusters as groups, or repeat the rows."
        )
    if clusters.max() < 1:
        raise ModelError("The sandwich needs at least two clusters, and groups has one label.")
    reference = _KINDS[kind](fitted.fit, clusters)
    return Fitted(fitted.spec, fitted.fit, Robust(kind, name, reference, clusters))


def with_clusters(fitted: Fitted, kind: str, group: str, clusters: Any) -> Fitted:
    """Return the fit with a sandwich covariance, given a cluster for each row used."""
    labelled = pd.Series(clusters, fitted.spec.row_labels, name=group)
    return with_sandwich(fitted, kind, labelled)


def _outermost(spec: Specification) -> tuple[str, Ints]:
    clusters = spec.design.clusters
    for term in spec.terms:
        if len(term.grouping.levels) == clusters.max() + 1:
            return term.name, clusters
    if len(spec.terms) > 1 and clusters.max():
        return f"the {clusters.max() + 1} connected sets of groups", clusters
    return "row" if clusters.max() + 1 == len(clusters) else "independent set of rows", clusters


def _given(spec: Specification, groups: Any) -> tuple[str, Ints]:
    used = spec.matrices.used
    is_vector = not isinstance(groups, str) and np.ndim(groups) == 1
    if not (is_vector and (spec.traits or len(groups) in (len(used), used.sum()))):
        n_rows = len(used) // max(len(spec.traits), 1)
        raise ModelError(
            f"groups must have a label for each of the {n_rows} rows, like data['id']."
        )
    try:
        labels = for_rows(spec, groups, "groups")
    except DataError as error:
        raise ModelError(f"The index of groups differs from that of the data. {error}") from None
    column, missing = read_column(labels, "groups")
    column = column.merged() if missing is None else column
    column.check_identifiers("groups")
    clusters = pd.factorize(column.values)[0]
    if missing is not None or not are_independent(clusters, spec.design.clusters):
        raise ModelError(
            "groups must have no missing label, and must not split a group of the model."
        )
    return str(labels.name or "the given groups"), clusters
