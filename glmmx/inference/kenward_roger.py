"""Kenward and Roger's (1997) tests. Equations are Foulley, Delmas and Robert-Granié's (2002).

The term in the second derivatives of V is left out. It is zero where V is linear in its
parameters, and without it the result does not depend on how V is parametrised.
"""

import numpy as np

from glmmx._guards import check_memory
from glmmx._typing import Bools, Floats, Matrix
from glmmx.estimation import WorkingFit
from glmmx.estimation.linear.information import expected_information
from glmmx.estimation.linear.operators import Operators
from glmmx.inference.satterthwaite import covariance_slopes, undetermined
from glmmx.inference.wald import Reference, row_variances
from glmmx.linalg.indexing import chunks
from glmmx.optimise import Frame, frame_at

_FLAT = 1e-7  # an information, in a frame, that is only rounding
_KNOWN_VARIANCE = 1e-12  # an A₂ so small that the df are infinite
_ONE_TERM = 1e-9  # relative rounding in A₁ = rank · A₂, which marks a single error term


class KenwardRoger(Reference):
    """A covariance that allows for the estimated variances, and an F test to match."""

    def __init__(self, fit: WorkingFit) -> None:
        frame = frame_at(fit.point)
        directions, flat = self._uncertainty(fit, frame)
        self._plain = np.asarray(fit.fixed_covariance)
        slopes = covariance_slopes(fit, frame)
        self._slopes = np.tensordot(directions.T, slopes, axes=1)
        self._flat_slopes = np.tensordot(flat.T, slopes, axes=1)
        inflation = _inflation(fit, self._plain, frame.basis @ directions)
        super().__init__(self._plain + 2 * inflation)  # eq. 108

    def _uncertainty(self, fit: WorkingFit, frame: Frame) -> tuple[Floats, Floats]:
        """Return directions in which θ is uncorrelated, with unit variance; and the flat ones."""
        values, vectors = np.linalg.eigh(expected_information(fit.point, frame))
        informed = values > _FLAT
        return vectors[:, informed] / np.sqrt(values[informed]), vectors[:, ~informed]

    def _undetermined(self, contrasts: Matrix) -> Bools:
        return undetermined(
            *(row_variances(contrasts, e) for e in (self._plain, self._flat_slopes))
        )

    def df(self, contrasts: Matrix) -> Floats:
        """Return the degrees of freedom of each row's t statistic."""
        slopes = row_variances(contrasts, self._slopes)
        df = 2 * row_variances(contrasts, self._plain) ** 2 / (slopes**2).sum(axis=0)
        return np.where(self._undetermined(contrasts), np.nan, df)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """Return λ and m of eq. 111."""
        rank, rows = len(contrasts), np.linalg.qr(contrasts.T)[0].T
        rows = np.linalg.solve(np.linalg.cholesky(rows @ self._plain @ rows.T), rows)
        if self._undetermined(rows).any():
            return np.nan, np.nan
        slopes = rows @ self._slopes @ rows.T
        a1, a2 = (np.einsum("kii->k", slopes) ** 2).sum(), (slopes**2).sum()
        if a2 < _KNOWN_VARIANCE:
            return 1.0, np.inf
        if (
            a1 > (1 - _ONE_TERM) * rank * a2
        ):  # one error term: exact, and the general form can be 0/0
            return 1.0, float(2 * rank / a2)
        b = (a1 + 6 * a2) / (2 * rank)
        g = ((rank + 1) * a1 - (rank + 4) * a2) / ((rank + 2) * a2)
        c1, c2, c3 = np.array([g, rank - g, rank + 2 - g]) / (3 * rank + 2 * (1 - g))
        shortfall = 1 - a2 / rank  # the reciprocal of E*
        rho = (shortfall / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / rank
        df = 4 + (rank + 2) / (rank * rho - 1)
        factor = df * shortfall / (df - 2)
        return (float(factor), float(df)) if df > 0 and factor > 0 else (np.nan, np.nan)


class ObservedKenwardRoger(KenwardRoger):
    """Kenward–Roger with the observed information, as in SAS. Boundary parameters are held."""

    def _uncertainty(self, fit: WorkingFit, frame: Frame) -> tuple[Floats, Floats]:
        uncertainty = fit.variance_uncertainty("observed")
        values, vectors = np.linalg.eigh(uncertainty.covariance)
        return vectors * np.sqrt(np.maximum(values, 0)), uncertainty.flat


def _inflation(fit: WorkingFit, plain: Floats, directions: Floats) -> Floats:
    """Return Λ of eq. 107: the sum over directions of F'PF, with F = V̇V⁻¹XΦ."""
    design, operators = fit.problem.design, Operators(fit.solution)
    check_memory(
        8.0 * design.n_rows * len(plain),
        f"Kenward–Roger for {len(plain):,} fixed effects on {design.n_rows:,} rows",
        "With this many rows, ddf='satterthwaite' gives practically the same tests.",
    )
    influence = operators.inverse(design.fixed.multiply(plain))
    total = np.zeros_like(plain)
    for part in chunks(directions.shape[1], influence.size):
        moved = np.zeros((part.stop - part.start, influence.size))
        products = operators.derivatives(influence)
        for own in chunks(len(directions), influence.size):
            stack = np.array([next(products).ravel() for _ in directions[own]])
            moved += directions[own, part].T @ stack
        for each in moved.reshape(-1, *influence.shape):
            total += each.T @ operators.project(each)
    return (total + total.T) / 2
