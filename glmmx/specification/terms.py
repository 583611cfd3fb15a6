"""A random term: its labels, and its columns and covariance as the solver sees them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from glmmx._typing import Bools, Floats
from glmmx.covariance import BlockDiagonal, EffectStructure, Signed, TermModel, scaling_for
from glmmx.covariance.effects.base import Part
from glmmx.covariance.effects.joined import Joined
from glmmx.covariance.effects.registry import STRUCTURES
from glmmx.design import Block, orthonormalise
from glmmx.exceptions import ModelError
from glmmx.formula import Columns, Grouping, Member
from glmmx.formula.matrices.correlated import check_shared_levels
from glmmx.pedigree import GeneticGroups
from glmmx.specification.known_variance import ASYMMETRY, read_matrix
from glmmx.specification.options import Options
from glmmx.specification.related import Related, group_columns, relate

_BESIDE_ZERO = 1e-12  # rounding in a covariance with a zero variance, relative to the largest entry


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

    @property
    def members(self) -> tuple[Member, ...]:
        """The groups that were joined as correlated; or else the one group."""
        return self.grouping.members or (Member(self.name, slice(None), self.grouping.names),)

    @property
    def genetic_groups(self) -> GeneticGroups | None:
        """The pedigree's genetic groups, if it has any beside the reference."""
        groups = self.related and self.related.groups
        return groups if groups and len(groups.names) > 1 else None

    @property
    def group_names(self) -> list[str]:
        """The names of the genetic groups' coefficients, effect by effect."""
        codes = self.genetic_groups.names[1:] if self.genetic_groups else ()
        return [
            f"group({member.name})[T.{code}]" + f":{effect}" * (effect != "Intercept")
            for member in self.members
            for effect in member.effects
            for code in codes
        ]

    @cached_property
    def has_level(self) -> dict[str, Bools]:
        """For each of the `members`, the rows in which its level is known."""
        rows, members = self.grouping.rows, self.grouping.members
        everywhere = np.arange(self.block.n_rows)
        if rows is None or not members:
            return {self.name: np.isin(everywhere, everywhere if rows is None else rows)}
        values = self.grouping.values
        return {m.name: np.isin(everywhere, rows[values[:, m.run].any(axis=1)]) for m in members}

    @cached_property
    def kinship(self) -> Floats:
        """The typical relationship between the levels that two `members` have in the same row.

        It is a matrix over the effects, with a half for an animal and its dam. To get the value in
        the base population, the relationship of random pairs is taken out of the median, and the
        rest is rounded to a quarter.
        """
        block, matrix = self.block, np.zeros((self.block.size,) * 2)
        if block.relationship is None or len(self.members) == 1:
            return matrix
        (left, right, entries), sizes = block.kinships, np.sqrt(block.relationship.diagonal)
        correlations = entries / (sizes[block.levels[left]] * sizes[block.levels[right]])
        sides = [
            (m.run, np.asarray(self.grouping.values[:, m.run].any(axis=1))) for m in self.members
        ]
        shares = [
            np.bincount(block.levels, own / own.sum(), block.n_levels) / sizes for _, own in sides
        ]
        by_chance = np.array(shares) @ block.times_relationship(np.array(shares)).T
        for (a, (run, own)), (b, (other_run, other)) in combinations(enumerate(sides), 2):
            if (met := own[left] & other[right]).any():
                beyond = (np.median(correlations[met]) - by_chance[a, b]) / (1 - by_chance[a, b])
                matrix[run, other_run] = matrix[other_run, run] = max(np.rint(4 * beyond) / 4, 0.0)
        return matrix

    def covariance(self, internal: Floats) -> Floats:
        """Put a covariance matrix on the user's scale."""
        return self.basis @ internal @ self.basis.T

    def user_params(self, params: Floats) -> Floats:
        """Put the structure's parameters on the user's scale."""
        return self.model.structure.transformed(params, self.basis)


def make_term(
    grouping: Grouping,
    options: Options,
    covariates: Columns | None,
    n_rows: int,
    sizes: Floats | None = None,
) -> Term:
    """Build a term from its columns and the options that name its group.

    ``sizes`` are the rough units of the rows' responses, where those differ widely.
    """
    name, is_known = grouping.name, grouping.name in options.known_variance
    # A matrix that is given is taken as it is, so it needs no structure.
    structure = _structure(replace(grouping, shapes=()) if is_known else grouping)
    values = grouping.values
    if (
        sizes is not None
        and structure.size > 1
        and covariates is None
        and name not in options.powered
    ):
        values = values / (sizes if grouping.rows is None else sizes[grouping.rows])[:, None]
    basis = linalg.block_diag(
        *(_whiten(grouping, j, each, values) for j, each in enumerate(structure.parts))
    )
    related = relate(options.relmat[name], grouping) if name in options.relmat else None
    if related is None and len(grouping.members) > 1:
        check_shared_levels(grouping)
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
    is_signed = name in options.signed
    scaling = None if covariates is None else scaling_for(covariates.values, signed=is_signed)
    if is_signed and not isinstance(scaling, Signed):
        raise ModelError(
            f"signed needs a free multiplier for each stratum, so the variance formula of {name!r} "
            "must be a factor, or the cells of several, like '~ env' or '~ a * b'."
        )
    model = TermModel(structure, scaling, name in options.re_ratio, None, name in options.powered)
    term = Term(grouping, related, basis, block, model)
    if not is_known:
        return term
    known = internal_params(options.known_variance[name], term, "known_variance")
    return replace(term, model=replace(term.model, known=known))


def _structure(grouping: Grouping) -> EffectStructure:
    free = BlockDiagonal(grouping.blocks)
    if not any(grouping.shapes):
        return free
    parts = [
        STRUCTURES[shape.keyword](grouping.names[run], shape.rank) if shape else plain
        for shape, (plain, run, _) in zip(grouping.shapes, free.parts, strict=True)
    ]
    return parts[0] if len(parts) == 1 else Joined(parts)


def _whiten(grouping: Grouping, j: int, part: Part, values: Floats) -> Floats:
    """Return a basis that makes a run's columns as near to orthonormal as its structure allows."""
    structure, columns = part.structure, values[:, part.run]
    if structure.is_free:
        kept, basis = orthonormalise(columns)
    else:
        squares = np.einsum("ij,ij->j", columns, columns) / len(columns)
        squares = np.full_like(squares, squares.mean()) if structure.is_homogeneous else squares
        kept, basis = squares > 0, np.diag(squares**-0.5)
    if not kept.all():
        effect = grouping.names[part.run][np.argmin(kept)]
        raise ModelError(
            f"In {grouping.terms[j]}, the effect {effect!r} is zero throughout or a combination of "
            "the others, so it cannot have a variance of its own. Remove it."
        )
    return basis


def internal_params(given: Any, term: Term, option: str) -> Floats:
    """Turn a variance, a list of variances or a covariance matrix into a term's parameters."""
    structure, what = term.model.structure, f"{option}[{term.name!r}]"
    matrix = read_matrix(given, term.effects, what)
    wanted, sizes = structure.restrict(matrix + matrix.T) / 2, np.sqrt(np.abs(matrix.diagonal()))
    products = np.outer(sizes, sizes)
    allowed = ASYMMETRY * products + _BESIDE_ZERO * np.abs(matrix).max() * (products == 0)
    if (np.abs(matrix - wanted) > allowed).any():
        raise ModelError(f"{what} must be symmetric, with zeros between uncorrelated effects.")
    inverse = np.linalg.inv(term.basis)
    return structure.params(inverse @ matrix @ inverse.T)


def with_genetic_groups(fixed: Columns, terms: tuple[Term, ...]) -> Columns:
    """Add the columns of the genetic groups, unless an earlier build has."""
    for term in terms:
        if term.genetic_groups and (key := f"group({term.name})") not in fixed.terms:
            block = replace(term.block, values=term.grouping.values.T)
            names = tuple(term.group_names)
            values = group_columns(term.genetic_groups, block)
            fixed = fixed.then(Columns(values, names, {key: slice(0, len(names))}))
    return fixed
