"""Heritabilities, and the genetic, residual and phenotypic correlations between traits.

All are those of the base population, whose individuals are not inbred. With maternal effects the
phenotypic variance has the direct-maternal covariance once (Willham 1972), since an animal and its
dam have a relationship of a half. A variance that differs between rows, by their weights too, is
averaged over each trait's.
"""

from itertools import combinations

import numpy as np
import pandas as pd

from glmmx._typing import Floats, Ints
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.components import Components
from glmmx.covariance import Covariances
from glmmx.exceptions import ModelError
from glmmx.formula import Member
from glmmx.specification import Specification, Term
from glmmx.specification.places import place_labels

_Key = tuple[str, str, str]  # the kind, and one trait or two

_AT_THE_END = 1e-5  # an unstructured residual stops this short of singular


def genetic_member(spec: Specification, group: str | None) -> tuple[Term, Member]:
    """Return the term and the group whose effects are the genetic ones."""
    if not spec.terms:
        raise ModelError("A model without random terms has no heritability.")
    related = [term for term in spec.terms if term.related is not None]
    if group is None and len(related) != 1:
        raise ModelError(
            f"Name the genetic group, one of {[m.name for t in spec.terms for m in t.members]}. "
            "For a sire model, use "
            "varcomp_function(lambda v: 4 * v['sire'] / (v['sire'] + v['Residual']))."
        )
    term = related[0] if group is None else spec.chosen_term(group)
    return term, next((each for each in term.members if each.name == group), term.members[0])


def residual_traits(spec: Specification) -> tuple[Ints, pd.Index] | None:
    """Return each row's trait and the traits' labels, if the residual is unstructured over any."""
    structure, series = spec.design.covariance.correlation, spec.matrices.series
    if structure is None or series is None or not structure.has_variances:
        return None
    return structure.places.codes, place_labels(series, structure.places)


def genetic_parameters(fitted: Fitted, group: str | None) -> pd.DataFrame:
    """Return `GLMMResults.genetic_parameters`."""
    traits, components = _Traits(fitted.spec, group), Components(fitted)
    keys = list(traits.at(fitted.fit.theta))

    def values(parameters: Floats) -> Floats:
        return np.array(list(traits.at(parameters).values()))

    estimates = components.identified(values, "A genetic parameter")
    errors = np.sqrt(components.covariance_of(lambda x: np.nan_to_num(values(x))).diagonal())
    is_free = (errors > 0) & (np.abs(estimates) > 0) & (np.abs(estimates) < 1 - _AT_THE_END)
    table = {"estimate": estimates.clip(-1, 1), "se": np.where(is_free, errors, np.nan)}
    return pd.DataFrame(table, pd.MultiIndex.from_tuples(keys, names=["kind", "trait", "trait2"]))


class _Traits:
    """The covariances between traits that each term and the residual give."""

    def __init__(self, spec: Specification, group: str | None) -> None:
        if not spec.problem.is_linear:
            raise ModelError(
                "genetic_parameters needs a Gaussian response. For another, heritability() gives "
                "the share on the latent scale, and varcomp the correlations."
            )
        self._spec, (self._term, self._member) = spec, genetic_member(spec, group)
        self._share_records = (found := residual_traits(spec)) is not None
        self._codes, self._labels = found or self._by_effect()
        if len(spec.sections) > 1 and self._share_records:
            raise ModelError("With by=, each level has its own parameters: use varcomp_function.")
        self._weights = [{m.name: self._columns(t, m) for m in t.members} for t in spec.terms]

    def _by_effect(self) -> tuple[Ints, pd.Index]:
        """Take the genetic effects for the traits, as the sites of a trial are."""
        grouping, member = self._term.grouping, self._member
        codes = np.zeros(self._spec.design.n_rows, dtype=np.intp)
        if len(member.effects) == 1:
            return codes, pd.Index([self._spec.response.name])
        values = grouping.values[:, member.run]
        if (np.count_nonzero(values, axis=1) > 1).any():
            raise _no_single_value(self._term)
        entries, effects = np.nonzero(values)
        codes[entries if grouping.rows is None else grouping.rows[entries]] = effects
        return codes, pd.Index(member.effects)

    def _columns(self, term: Term, member: Member) -> Floats:
        """Return the (traits, effects) weights of a group's effects in each trait."""
        grouping, columns = term.grouping, np.zeros((len(self._labels), len(term.effects)))
        values = grouping.values[:, member.run]
        entries = np.flatnonzero(values.any(axis=1))
        values, rows = values[entries], entries if grouping.rows is None else grouping.rows[entries]
        if len(np.unique(rows)) < len(rows):  # a membership: take that of a typical row
            sizes = np.abs(values).max(axis=1, keepdims=True)
            values = values / sizes * np.sqrt((sizes**2).sum() / len(np.unique(rows)))
        columns[self._codes[rows], member.run] = values
        if not np.allclose(columns[self._codes[rows], member.run], values, atol=0):
            raise _no_single_value(term)
        return columns

    def _average(self, squares: Floats | float) -> Floats:
        """Return the root mean square of the rows' multipliers, by trait, as an outer product."""
        sums = np.bincount(self._codes, np.broadcast_to(squares, len(self._codes)))
        sizes = np.sqrt(sums / np.bincount(self._codes))
        return np.outer(sizes, sizes)

    def at(self, parameters: Floats) -> dict[_Key, float]:
        """Return every parameter, by its kind and its traits."""
        model = self._spec.design.covariance
        covariances = Covariances(model, parameters[: model.n_params])
        residual = covariances.scale * self._average(
            covariances.residual_squares / self._spec.problem.weights
        )
        if self._share_records and model.correlation:
            residual = residual * model.correlation.matrix(covariances.theta[model.correlated])
        phenotypic = residual.copy()
        parts = zip(
            self._spec.terms,
            self._weights,
            covariances.matrices,
            covariances.row_scales,
            strict=True,
        )
        for term, weights, internal, scales in parts:
            matrix = term.covariance(internal)
            sizes = self._average(1.0 if scales is None else scales**2)
            blocks = {
                (a, b): sizes * (weights[a] @ matrix @ weights[b].T)
                for a in weights
                for b in weights
            }
            total = np.sum(list(weights.values()), axis=0)
            phenotypic += sum(blocks[a, a] for a in weights) + sizes * (
                total @ (matrix * term.kinship) @ total.T
            )
            if term is self._term:
                own = blocks
        return self._ratios(own, residual, phenotypic)

    def _ratios(
        self, blocks: dict[tuple[str, str], Floats], residual: Floats, phenotypic: Floats
    ) -> dict[_Key, float]:
        name, labels = self._member.name, list(enumerate(self._labels))
        genetic, others = blocks[name, name], [m.name for m in self._term.members if m.name != name]
        shares = {"heritability": genetic, **{f"heritability of {m}": blocks[m, m] for m in others}}
        found = {
            (kind, t, ""): m[k, k] / phenotypic[k, k]
            for kind, m in shares.items()
            for k, t in labels
        }
        matrices = {"genetic": genetic}
        matrices |= {"residual": residual, "phenotypic": phenotypic} if self._share_records else {}
        for kind, matrix in matrices.items():
            for (a, first), (b, second) in combinations(labels, 2):
                found[f"{kind} correlation", first, second] = matrix[a, b] / np.sqrt(
                    matrix[a, a] * matrix[b, b]
                )
        for other in others:
            scales = np.sqrt(genetic.diagonal() * blocks[other, other].diagonal())
            found |= {
                (f"correlation with {other}", t, ""): blocks[name, other][k, k] / scales[k]
                for k, t in labels
            }
        return found


def _no_single_value(term: Term) -> ModelError:
    return ModelError(
        f"The variance of {term.name!r} differs within a trait, as with a slope, so the genetic "
        "parameters have no single value. Use heritability() for an average, or varcomp_function."
    )
