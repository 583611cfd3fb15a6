"""Rows to predict, and what the covariance parameters say about them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from glmmx._typing import Floats, Ints, Matrix, Sparse
from glmmx.covariance import Covariances
from glmmx.design import Block

ZERO_MULTIPLIER = 1e-20  # a smaller one is the solver's stand-in for zero


@dataclass(frozen=True)
class TermRows:
    """One random term in some rows."""

    seen: Block | None  # the entries that get their level's predicted effect, in the solver's basis
    free: Block | None  # the others, whose effects are taken as zero
    omitted: bool  # the term was not asked for, so its variance is no error of the prediction
    own_variance: float  # of a new level, as a multiple of the term's variance
    kinship: Floats  # see `Block.usual_row_variances`


@dataclass(frozen=True)
class Rows:
    """The covariates of some rows. A part that was not read is absent from its dict.

    With several predictors, all but the weights have the rows once for each.
    """

    fixed: Matrix  # over all the user's columns
    offset: Floats
    weights: Floats
    terms: dict[int, TermRows]  # by position among the model's terms
    covariates: dict[int, Floats]  # by position among the model's heterogeneities
    places: tuple[Ints, Ints] | None = None  # (place, section), if residual variances differ

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def n_predictors(self) -> int:
        """The number of predictors of a row."""
        return len(self) // len(self.weights) if len(self) else 1

    def in_pairs(self) -> "Rows":
        """Return rows for the sum of each pair of a row's predictors; see `polarise`."""
        count, n_rows = self.n_predictors, len(self.weights)
        first, second = np.triu_indices(count, 1)

        def places(size: int) -> tuple[Ints, Ints]:
            a, b = ((size * k[:, None] + np.arange(size)).ravel() for k in (first, second))
            return a, b

        def added(block: Block | None) -> Block | None:
            if block is None:
                return None
            (a, b), rows = places(size := len(block.levels) // count), block.rows
            if rows is not None:
                rows = (n_rows * np.arange(len(first))[:, None] + rows[:size]).ravel()
            values = block.values[:, a] + block.values[:, b]
            return replace(
                block, n_rows=len(left), levels=block.levels[a], values=values, rows=rows
            )

        left, right = places(n_rows)
        return Rows(
            self.fixed[left] + self.fixed[right],
            np.zeros(len(left)),
            np.ones(len(left)),
            {k: replace(t, seen=added(t.seen), free=added(t.free)) for k, t in self.terms.items()},
            {j: each[left] for j, each in self.covariates.items()},
        )

    def _multipliers(self, covariances: Covariances, term: int | None) -> Floats:
        product, theta = np.ones(len(self)), covariances.theta
        for j, each in enumerate(covariances.model.heterogeneities):
            if each.residual if term is None else term in each.terms:
                product *= each.at(theta).predict(theta[each.params], self.covariates[j])
        return np.where(np.abs(product) > ZERO_MULTIPLIER, product, 0.0)

    def dispersion(self, covariances: Covariances) -> Floats:
        """Return each row's residual variance or dispersion."""
        multipliers = self._multipliers(covariances, None)[: len(self.weights)]
        dispersion, model = covariances.scale * multipliers**2, covariances.model
        if self.places is None or model.arrangement is None:
            return dispersion
        return dispersion * model.arrangement.variances(
            covariances.theta[model.correlated], *self.places
        )

    def term_variance(self, covariances: Covariances, k: int) -> Floats:
        """Return the variance that a term's free entries add to each row."""
        if (term := self.terms[k]).free is None:
            return np.zeros(len(self))
        variances = term.free.usual_row_variances(covariances.matrices[k], term.kinship)
        return variances * self._multipliers(covariances, k) ** 2

    def free_variance(self, covariances: Covariances, *, omitted: bool) -> Floats:
        """Return the variance of the effects taken as zero: the omitted, or the unseen ones."""
        total = np.zeros(len(self))
        for k, term in self.terms.items():
            if term.omitted == omitted:
                total += term.own_variance * self.term_variance(covariances, k)
        return total

    def draw_unseen(self, covariances: Covariances, rng: np.random.Generator) -> Floats:
        """Return what new effects, for the entries without a predicted one, add to each row."""
        total = np.zeros(len(self))
        for k, term in self.terms.items():
            if (free := term.free) is not None:
                effects = covariances.loadings[k] @ rng.standard_normal((free.size, free.n_levels))
                sizes = np.sqrt(term.own_variance) * self._multipliers(covariances, k)
                total += free.multiply(effects, sizes)
        return total

    def random(self, covariances: Covariances, blocks: tuple[Block, ...]) -> Sparse:
        """Return Z, with its rows scaled, and with zeros for the effects that are not known."""
        parts = [sparse.csr_array((len(self), 0))]
        for k, block in enumerate(blocks):
            if k in self.terms and (seen := self.terms[k].seen) is not None:
                parts.append(diagonal(self._multipliers(covariances, k)) @ seen.by_row)
            else:
                parts.append(sparse.csr_array((len(self), block.n_unknowns)))
        return side_by_side(parts)


def polarise(own: Floats, of_pairs: Floats, count: int) -> Floats:
    """Return (predictors, predictors, rows) covariances, from the variances of each and of sums."""
    own, (first, second) = own.reshape(count, -1), np.triu_indices(count, 1)
    matrices = np.eye(count)[:, :, None] * own
    between = (of_pairs.reshape(len(first), own.shape[1]) - own[first] - own[second]) / 2
    matrices[first, second] = matrices[second, first] = between
    return matrices


def diagonal(entries: Floats) -> Sparse:
    """Return a sparse diagonal matrix."""
    places = np.arange(len(entries) + 1)
    return sparse.csr_array((entries, places[:-1], places), shape=(len(entries),) * 2)


def side_by_side(parts: list[Sparse]) -> Sparse:
    """Join sparse matrices by columns."""
    return sparse.csr_array(sparse.hstack([sparse.csr_array(each) for each in parts], format="csr"))


def loaded(matrix: Sparse, blocks: tuple[Block, ...], loadings: list[Floats]) -> Sparse:
    """Return ZΛ, the columns of the standardised effects."""
    if not blocks:
        return matrix
    parts = zip(blocks, loadings, strict=False)
    root = sparse.block_diag([sparse.kron(each, sparse.identity(b.n_levels)) for b, each in parts])
    return sparse.csr_array(matrix @ sparse.csr_array(root))
