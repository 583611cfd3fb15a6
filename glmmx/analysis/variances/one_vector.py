"""All parameters in one vector: fixed effects of all parts, thresholds, then variance components.

With ``sd``, variances and covariances are given as standard deviations and correlations.
"""

from functools import partial

import numpy as np
import pandas as pd

from glmmx._typing import Floats
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.components import Components


def values(components: Components, sd: bool, fitted: Fitted) -> Floats:
    """Return the vector without labels. ``components`` may come from any fit of the design."""
    spec, fit = fitted.spec, fitted.fit
    beta = spec.design.fixed.to_user(fit.beta)
    if spec.has_thresholds:
        beta = np.concatenate([beta[1:], coefficients.thresholds(fitted)])
    variances = _variances(components, sd, np.concatenate([fit.theta, fit.extra]))
    if components.open:
        variances[components.unidentified(partial(_variances, components, sd))] = np.nan
    return np.concatenate([beta, variances])


def _variances(components: Components, sd: bool, parameters: Floats) -> Floats:
    found = components.at(parameters)
    spreads = (c.sd_or_corr if c.term2 else abs(c.sd_or_corr) for c in found)  # an SD may be signed
    return np.array(
        [
            s if sd and c.kind.endswith("variance") else c.value
            for c, s in zip(found, spreads, strict=True)
        ]
    )


def estimates(fitted: Fitted, *, sd: bool = False) -> pd.Series:
    """Return the vector, labelled by the parameters' names."""
    components, names = Components(fitted), list(fitted.spec.of_part("both").names)
    if fitted.spec.has_thresholds:
        names += list(coefficients.thresholds(fitted).index)
    names += [each.name for each in components.at(components.estimates)]
    return pd.Series(values(components, sd, fitted), names)
