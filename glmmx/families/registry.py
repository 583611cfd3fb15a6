"""Turn the ``family`` and ``link`` arguments into a family."""

from numbers import Real
from typing import Any

import numpy as np
from statsmodels.genmod import families as sm_families

from glmmx import _habits
from glmmx._guards import check_choice
from glmmx.exceptions import ModelError
from glmmx.families.base import Family
from glmmx.families.continuous import Exponential, Gamma, Gaussian, InverseGaussian
from glmmx.families.cumulative import CLogLog, Logit, Probit
from glmmx.families.discrete import Binomial, NegativeBinomial, Poisson
from glmmx.families.links import Link, Log, Power
from glmmx.families.ordinal import Ordinal

_FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Gaussian,
        Binomial,
        Poisson,
        Exponential,
        Gamma,
        InverseGaussian,
        NegativeBinomial,
        Ordinal,
    )
}
_LINKS: dict[str, Link] = {
    link.name: link
    for link in (Log(), Logit(), Probit(), CLogLog(), *map(Power, (1.0, -1.0, 0.5, -2.0)))
}


def resolve_family(family: Any, link: Any = None, alpha: float | None = None) -> Family:
    """Return the family for a name or a statsmodels family, and a name, power or link."""
    if isinstance(family, type) and issubclass(family, sm_families.Family):
        family = _name_of(family)
    elif isinstance(family, sm_families.Family):
        link = family.link if link is None else link
        alpha = getattr(family, "alpha", None)
        family = _name_of(type(family))
    if isinstance(family, str):
        family = family.lower().replace(".", "_").replace(" ", "_").replace("-", "_")
    check_choice("family", family, _FAMILIES, _habits.FAMILIES)
    kind = _FAMILIES[family]
    chosen = _resolve_link(kind.links[0] if link is None else link)
    if chosen.name not in kind.links and not (isinstance(chosen, Power) and "power" in kind.links):
        raise ModelError(
            f"The {kind.name} family does not take the {chosen.name} link. "
            f"Choose from {', '.join(kind.links)}."
        )
    return NegativeBinomial(chosen, alpha) if kind is NegativeBinomial else kind(chosen)


def _name_of(family: type) -> str:
    ours = {kind.__name__: name for name, kind in _FAMILIES.items()}
    return next((ours[c.__name__] for c in family.__mro__ if c.__name__ in ours), family.__name__)


def _resolve_link(link: Any) -> Link:
    links = sm_families.links
    if isinstance(link, type) and issubclass(link, links.Link):
        link = link()
    if isinstance(link, links.Power):
        link = link.power
    elif isinstance(link, links.Link):
        link = type(link).__name__
    if isinstance(link, Real) and np.isfinite(float(link)):
        return Power(float(link)) if link else Log()
    link = link.lower() if isinstance(link, str) else link
    if link == "power":
        raise ModelError("A power link needs its exponent: pass it as the link, as in link=0.5.")
    check_choice("link", link, _LINKS)
    return _LINKS[link]
