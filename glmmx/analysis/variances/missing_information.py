"""How much of the information about the variances is lost with the unseen effects."""

import numpy as np
import pandas as pd
from scipy import linalg

from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.components import Components
from glmmx.estimation.linear.gaussian import GaussianPoint
from glmmx.estimation.linear.information import complete_information, supplemented_information
from glmmx.optimise import frame_at

_LARGEST = "largest of any combination"


def fractions(fitted: Fitted, components: Components) -> pd.Series | None:
    """Return one less each component's variance with complete data over its actual one.

    The largest over all combinations is the rate at which EM converges (Foulley 2002, 1.6.5).
    """
    if fitted.fit.settings.information != "supplemented":
        return None
    point, labels = fitted.fit.point, [*components.labels, _LARGEST]
    assert isinstance(point, GaussianPoint)
    if point.region.held.all():
        return pd.Series(np.nan, labels)
    if point.region.touches(point.x):
        return pd.Series([*[np.nan] * len(components.labels), 1.0], labels)
    frame = frame_at(point)
    complete = frame.basis.T @ complete_information(point) @ frame.basis
    slopes = components.jacobian(components.values)[:, : len(point.x)] @ frame.basis
    least = (slopes * np.linalg.solve(complete, slopes.T).T).sum(axis=1)
    kept = linalg.eigvalsh(supplemented_information(point, frame), complete)
    return pd.Series([*(1 - least / components.table()["se"] ** 2), 1 - kept[0]], labels)
