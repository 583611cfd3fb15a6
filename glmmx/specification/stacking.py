"""Several predictors a row, as the rows of one model: all rows of the first, then of the second.

A zero part has columns of its own. Unordered categories each have a copy of every column, and the
copies of a column stand side by side.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from glmmx._typing import Floats, Matrix
from glmmx.exceptions import ModelError
from glmmx.families import Family, WithZeros
from glmmx.formula import Columns, Grouping, Matrices, Response


@dataclass(frozen=True)
class Stacking:
    """How a model's predictors are made of the columns that its formulas give."""

    count: int
    logits: tuple[str, ...] = ()  # the name of each category but the first

    @classmethod
    def of(cls, family: Family, response: Response) -> "Stacking":
        """Return the stacking that a family needs for a response."""
        if family.response_kind != "nominal":
            return cls(1 + isinstance(family, WithZeros))
        logits = tuple(f"{response.name}[{label}]" for label in response.labels[1:])
        return cls(len(logits), logits)

    @property
    def copies(self) -> int:
        """The number of stacked columns for each column of the formula."""
        return len(self.logits) or 1

    def names(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Name the stacked columns."""
        if not self.logits:
            return names
        return tuple(
            k if name == "Intercept" else f"{k}:{name}" for name in names for k in self.logits
        )

    def columns(self, values: Matrix, *, is_zero: bool = False) -> Matrix:
        """Stack some columns of the mean, or of the zero part."""
        if self.count == 1:
            return values
        if not self.logits:
            return _diagonal([values[:, :0], values] if is_zero else [values, values[:, :0]])
        order = np.arange(self.count * values.shape[1]).reshape(self.count, -1).T.ravel()
        return _diagonal([values] * self.count)[:, order]

    def fixed(self, values: Matrix, first_of_zero: int | None) -> Matrix:
        """Stack all columns of X."""
        if first_of_zero is None:
            return self.columns(values)
        return _diagonal([values[:, :first_of_zero], values[:, first_of_zero:]])

    def offset(self, matrices: Matrices) -> Floats:
        """Stack the offsets."""
        if matrices.zero:
            return np.concatenate([matrices.offset, matrices.zero.offset])
        return np.tile(matrices.offset, self.count)

    def __call__(self, matrices: Matrices) -> Matrices:
        """Stack the predictors. What belongs to a row of the data, such as its weight, stays."""
        if self == Stacking(1):
            return matrices
        fixed, n_rows, k = matrices.fixed, len(matrices.index), self.copies
        values = self.fixed(fixed.values, matrices.zero.first_column if matrices.zero else None)
        terms = {name: slice(k * own.start, k * own.stop) for name, own in fixed.terms.items()}
        return replace(
            matrices,
            fixed=Columns(values, self.names(fixed.names), terms),
            groupings=tuple(self._grouping(each, n_rows) for each in matrices.groupings),
            offset=self.offset(matrices),
            variance={
                key: replace(each, values=np.tile(each.values, (self.count, 1)))
                for key, each in matrices.variance.items()
            },
        )

    def _grouping(self, grouping: Grouping, n_rows: int) -> Grouping:
        """Repeat a term's entries for each predictor, with zeros where it does not enter."""
        rows, labels, k = grouping.rows, grouping.labels, self.copies
        for shape, bar in zip(grouping.shapes, grouping.terms, strict=False):
            if shape and self.logits:
                raise ModelError(
                    "The multinomial family gives a bar's effects in all categories one free "
                    f"covariance, so it cannot take {bar}. Use a plain bar, or diag()."
                )
        blocks = [
            each
            for size, bar in zip(grouping.blocks, grouping.terms, strict=True)
            for each in ([(size, bar)] * k if bar in grouping.diagonal else [(size * k, bar)])
        ]
        return replace(
            grouping,
            codes=np.tile(grouping.codes, self.count),
            values=self.columns(grouping.values, is_zero=grouping.is_zero),
            names=self.names(grouping.names),
            blocks=tuple(size for size, _ in blocks),
            terms=tuple(bar for _, bar in blocks),
            labels=None if labels is None else labels[np.tile(np.arange(len(labels)), self.count)],
            rows=None if rows is None else (n_rows * np.arange(self.count)[:, None] + rows).ravel(),
            members=tuple(
                m._replace(
                    run=slice(k * m.run.start, k * m.run.stop), effects=self.names(m.effects)
                )
                for m in grouping.members
            ),
        )


def _diagonal(blocks: list[Matrix]) -> Matrix:
    if not sparse.issparse(blocks[0]):
        return np.asfortranarray(linalg.block_diag(*blocks))
    return sparse.csr_array(sparse.block_diag(blocks, format="csr"))
