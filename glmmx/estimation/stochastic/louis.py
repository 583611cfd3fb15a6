"""Sum up a run of stochastic EM: its estimates, their sampling error and their Monte Carlo error.

Louis's formula gives the information: that of the complete data, less the variance of the
complete-data score (Foulley 2002, 1.6.4).
"""

from dataclasses import dataclass, field

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.stochastic.complete_data import CompleteData

BATCH = 10  # iterations; the chains forget their past well within this
_FAINT = 0.5  # standard errors between a standard deviation and zero
_CORRECTIONS = 3  # passes, since the information and the corrected scores depend on each other
_DEFINITE = 1e-9  # least eigenvalue of a scaled information that can be inverted


@dataclass
class Record:
    """What the iterations after the burn-in have seen."""

    points: list[Floats] = field(default_factory=list)
    scores: list[Floats] = field(default_factory=list)  # each (parameters, chains)
    informations: list[Floats] = field(default_factory=list)
    sum_of_effects: Floats | float = 0.0


@dataclass(frozen=True)
class Verdict:
    """The estimates, with the covariances of their two kinds of error."""

    x: Floats
    sampling: Floats
    monte_carlo: Floats
    error: float  # the largest Monte Carlo error, as a share of the standard error
    se_error: float  # the largest Monte Carlo error of a standard error, as a share of it


def judge(record: Record, complete: CompleteData) -> Verdict | None:
    """Sum up the record; None if it does not yet give a definite information."""
    if len(record.informations) < 2:
        return None
    region, points = complete.region, np.array(record.points)
    at_zero = np.median(points, axis=0) < complete.negligible
    free = ~(region.held | at_zero)
    centre, scores = points.mean(axis=0), np.array(record.scores)[:, free]
    wholes = np.array(record.informations)[:, free][:, :, free]
    whole = wholes.mean(axis=0)
    observed, noise = whole, scores
    for _ in range(_CORRECTIONS):  # take off what the scores owe to the movement of the parameters
        noise = scores + ((points - centre)[:, free] @ observed)[:, :, None]
        observed = whole - np.atleast_2d(np.cov(np.hstack(list(noise))))
    sizes = np.sqrt(np.abs(whole.diagonal()))
    if not np.linalg.eigvalsh(observed / np.outer(sizes, sizes))[0] > _DEFINITE:
        return None
    inverse = np.linalg.inv(observed)
    batches = np.hstack(list(noise.reshape(-1, BATCH, *noise.shape[1:]).mean(axis=1)))
    error = inverse @ np.atleast_2d(np.cov(batches)) @ inverse / batches.shape[1]
    x = centre.copy()
    x[free] += inverse @ scores.mean(axis=(0, 2))  # EM lags behind its scores; Newton does not
    x = np.where(at_zero, 0.0, np.maximum(x, region.lower))
    jacobian = complete.jacobian(x)[:, free]
    # Next to zero the standard error of a variance has no meaning, and is never settled.
    is_faint = np.zeros(len(x), dtype=bool)
    is_faint[free] = (x - region.lower)[free] < _FAINT * np.sqrt(inverse.diagonal())
    share = np.sqrt(np.abs(np.linalg.eigvals(error @ observed)).max())
    return Verdict(
        complete.original(x),
        jacobian @ inverse @ jacobian.T,
        jacobian @ error @ jacobian.T,
        float(share),
        _error_of_errors(wholes, noise, observed, jacobian[~is_faint]),
    )


def _error_of_errors(wholes: Floats, noise: Floats, observed: Floats, jacobian: Floats) -> float:
    """Return the largest relative error of a standard error, from the scatter between batches.

    Louis's information is a difference, so it can be far noisier than the estimates.
    """
    slopes = np.linalg.solve(observed, jacobian[jacobian.any(axis=1)].T)
    pulls = np.einsum("ipc,pj->ijc", noise - noise.mean(axis=(0, 2), keepdims=True), slopes)
    missing = (pulls**2).mean(axis=2).reshape(len(wholes), BATCH, -1).mean(axis=1)
    variances = np.einsum("pj,bpq,qj->bj", slopes, wholes, slopes) - missing
    scatter = variances.std(axis=0, ddof=1) / np.sqrt(len(wholes))
    return float(
        (scatter / (2 * np.einsum("pj,pq,qj->j", slopes, observed, slopes))).max(initial=0.0)
    )
