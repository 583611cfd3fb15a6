"""How far ordered residuals stray from the normal quantiles when the model is right."""

from typing import Any

import numpy as np

from glmmx._typing import Bools, Floats, Ints
from glmmx.analysis.fitted import Fitted
from glmmx.estimation.linear.operators import Operators
from glmmx.linalg.indexing import chunks
from glmmx.postestimation.parallel import root_seed, stream
from glmmx.postestimation.simulation import Simulator

COVERAGE = 0.95  # at each point
_N_SIMULATED = 199  # so that the limits are the 5th from each end
_MOST_POINTS = 300  # at which the envelope is drawn
_MOST_ROWS = 50_000  # beyond, the solves take many seconds, and independent values stand in


def envelope(
    fitted: Fitted, kept: Bools, seed: Any, deviations: Floats | None
) -> tuple[Ints, Floats, Floats]:
    """Return some ranks among the rows kept, with the lower and the upper limit at each.

    A linear model's residuals have these ``deviations``, and are correlated; so new responses go
    through the same fit, with the ratios of the variances held. Others are taken as independent.
    """
    count, seed = int(kept.sum()), root_seed(seed)
    ends = np.geomspace(1, count, _MOST_POINTS // 2).astype(int) - 1
    ranks = np.unique(np.concatenate([ends, count - 1 - ends]))
    found = []
    for part in chunks(_N_SIMULATED, len(kept)):
        streams = [stream(seed, k) for k in range(part.start, part.stop)]
        if deviations is not None and len(kept) <= _MOST_ROWS:
            values = _residuals(fitted, streams)[kept] / deviations[kept, None]
        else:
            values = np.column_stack([each.standard_normal(count) for each in streams])
        found.append(np.sort(values, axis=0)[ranks])
    levels = [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2]
    lower, upper = np.quantile(np.hstack(found), levels, axis=1, method="weibull")
    return ranks, lower, upper


def _residuals(fitted: Fitted, streams: list[np.random.Generator]) -> Floats:
    """Return a column of residuals for each simulated response."""
    fit, simulator, solution = fitted.fit, Simulator(fitted.fit), fitted.fit.solution.direct
    responses = np.column_stack([simulator.response(simulator.predictor(e), e) for e in streams])
    responses -= fit.problem.fixed_part(fit.beta)[:, None]
    weighted = Operators(solution).project(responses)
    errors = solution.scale * solution.gram.residual.multiply(weighted)
    if fit.settings.known_scale is None:  # each would have estimated a scale of its own
        errors /= np.sqrt((responses * weighted).sum(axis=0) / solution.quadratic)
    return errors
