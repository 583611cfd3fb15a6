"""A random term: its labels, and its columns and covariance as the solver sees them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from glmmx._typing import Floats, Ints
from glmmx.covariance import BlockDiagonal, Relationship, TermModel, scaling_for
from glmmx.design import Block, orthonormalise
from glmmx.exceptions import DataError, ModelError
from glmmx.formula import Columns, Grouping
from glmmx.labels import locate
from glmmx.pedigree import resolve_relmat
from glmmx.specification.options import Options


@dataclass(frozen=True)
class Related:
    """A relmat that has been matched with a group's levels."""

    levels: pd.Index
    positions: Ints
    relationship: Relationship

    def matched(self, levels: pd.Index, group: str) -> "Related":
        """Return the same relationships, matched with another set of the data's levels."""
        if len(levels) == len(self.positions) and self.levels[self.positions].equals(levels):
            return self
        positions = locate(self.levels, levels)
        if (positions < 0).any():
            stray = levels[positions < 0][:1].tolist()[0]
            raise DataError(f"relmat[{group!r}] lacks the level {stray!r} of the data.")
        return replace(self, positions=positions)


@dataclass(frozen=True)
class Term:
    """All the random effects of one group."""

    grouping: Grouping
    related: Related | None
    basis: Floats  # U: the solver's columns are the user's times U, so the user's effects are Ub
    block: Block
    model: TermModel

    @property
    def name(self) -> str:
        """The group's name."""
        return self.grouping.name

    @property
    def effects(self) -> list[str]:
        """The names of the effects within a level."""
        return list(self.grouping.names)

    @property
    def levels(self) -> pd.Index:
        """All levels, those without records included."""
        return (self.grouping if self.related is None else self.related).levels.rename(self.name)

    def covariance(self, internal: Floats) -> Floats:
        """Put a covariance matrix on the user's scale."""
        return self.basis @ internal @ self.basis.T


def make_term(
    grouping: Grouping, options: Options, covariates: Columns | None, n_rows: int
) -> Term:
    """Build a term from its columns and the options that name its group."""
    name, structure = grouping.name, BlockDiagonal(grouping.blocks)
    basis = linalg.block_diag(*(_whiten(grouping, j, run) for j, run in enumerate(structure.runs)))
    related = options.relmat.get(name)
    if name in options.relmat and not isinstance(related, Related):
        related = Related(*resolve_relmat(related, grouping.levels, name))
    elif related is not None:  # the rows may be others than it was matched with
        related = related.matched(grouping.levels, name)
    if grouping.rows is not None:  # a row's variance is a sum over its entries
        basis *= np.sqrt(n_rows / len(grouping.rows))
    codes = grouping.codes.astype(np.intp, copy=False)
    block = Block(
        n_rows=n_rows,
        n_levels=len((related or grouping).levels),
        levels=codes if related is None else related.positions[codes],
        values=basis.T @ grouping.values.T,
        rows=grouping.rows,
        relationship=None if related is None else related.relationship,
    )
    known = None
    if name in options.known_variance:
        known = internal_params(options.known_variance[name], grouping, basis, "known_variance")
    scaling = None if covariates is None else scaling_for(covariates.values)
    model = TermModel(structure, scaling, name in options.re_ratio, known)
    return Term(grouping, related, basis, block, model)


def _whiten(grouping: Grouping, j: int, run: slice) -> Floats:
    kept, triangle = orthonormalise(grouping.values[:, run])
    if not kept.all():
        effect = grouping.names[run][np.argmin(kept)]
        raise ModelError(
            f"In {grouping.terms[j]}, the effect {effect!r} is zero throughout or a combination of "
            "the others, so it cannot have a variance of its own. Remove it."
        )
    return triangle


def internal_params(given: Any, grouping: Grouping, basis: Floats, option: str) -> Floats:
    """Turn a variance, a list of variances or a covariance matrix into a term's parameters."""
    structure, names = BlockDiagonal(grouping.blocks), list(grouping.names)
    what = f"{option}[{grouping.name!r}]"
    if isinstance(given, bool | np.bool_):
        raise ModelError(f"{what} must be the variance itself, not {given}.")
    try:
        if isinstance(given, pd.DataFrame | pd.Series):
            given = given.loc[names, names] if given.ndim == 2 else given.loc[names]
        matrix = np.array(given, dtype=float, ndmin=1)
    except (KeyError, TypeError, ValueError):
        raise ModelError(f"{what} must be numbers, for the effects {names}.") from None
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (len(names),) * 2:
        raise ModelError(
            f"{what} must give a variance for each of {names}, or their covariance matrix."
        )
    size = np.abs(matrix).max()
    if not np.isfinite(size) or np.linalg.eigvalsh(matrix)[0] < -1e-10 * size:
        raise ModelError(
            f"{what} must be a variance of zero or more, or a positive semi-definite matrix; "
            f"got {given!r}."
        )
    if not np.allclose(matrix, structure.restrict(matrix), rtol=1e-8, atol=1e-12 * size):
        raise ModelError(f"{what} must be symmetric, with zeros between uncorrelated effects.")
    inverse = np.linalg.inv(basis)
    return structure.params(inverse @ matrix @ inverse.T)
