"""Turn the ``family`` and ``link`` arguments into a family."""

from numbers import Real
from typing import Any

import numpy as np
from statsmodels.genmod import families as sm_families

from glmmx import _habits
from glmmx._guards import check_choice
from glmmx.exceptions import ModelError
from glmmx.families.base import Family
from glmmx.families.beta import Beta
from glmmx.families.beta_binomial import BetaBinomial
from glmmx.families.continuous import Exponential, Gamma, Gaussian, InverseGaussian
from glmmx.families.cumulative import CLogLog, Logit, Probit
from glmmx.families.discrete import Binomial, Poisson
from glmmx.families.given import USUAL_MEANS, GivenLink, Quasi
from glmmx.families.links import Link, Log, Power
from glmmx.families.multinomial import Multinomial
from glmmx.families.negative_binomial import LinearNegativeBinomial, NegativeBinomial
from glmmx.families.ordinal import Ordinal
from glmmx.families.student import StudentT
from glmmx.families.truncated import TruncatedNegativeBinomial, TruncatedPoisson
from glmmx.families.tweedie import Tweedie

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
        LinearNegativeBinomial,
        TruncatedPoisson,
        TruncatedNegativeBinomial,
        Beta,
        BetaBinomial,
        Tweedie,
        StudentT,
        Multinomial,
    )
}
_STATSMODELS_NAMES = {"alpha": "alpha", "var_power": "power"}  # of the parameters that it holds
_LINKS: dict[str, Link] = {
    link.name: link
    for link in (Log(), Logit(), Probit(), CLogLog(), *map(Power, (1.0, -1.0, 0.5, -2.0)))
}


def resolve_family(family: Any, link: Any = None, known: Any = None) -> Family:
    """Return the family for a name or a statsmodels object, a link, and its known parameter."""
    if isinstance(family, type) and issubclass(family, sm_families.Family):
        family = _name_of(family)
    elif isinstance(family, sm_families.Family):
        link = family.link if link is None else link
        if _has_other_variance(family):
            return resolve_family(family.variance, link, known)
        held = {k: getattr(family, n) for n, k in _STATSMODELS_NAMES.items() if hasattr(family, n)}
        known = held if known is None else known
        family = _name_of(type(family))
    elif callable(family):
        _known_value(Quasi, known)
        return Quasi(
            _resolve_link("identity" if link is None else link),
            family() if isinstance(family, type) else family,
        )
    if isinstance(family, str):
        family = family.lower().replace(".", "_").replace(" ", "_").replace("-", "_")
    check_choice("family", family, _FAMILIES, _habits.FAMILIES)
    kind = _FAMILIES[family]
    chosen = _resolve_link(kind.links[0] if link is None else link)
    # The other families rely on the form of their links, so they cannot take a user's object.
    takes_any = "power" in kind.links or kind.mean_range[1] == 1
    is_power = isinstance(chosen, Power) and "power" in kind.links
    is_own = isinstance(chosen, GivenLink) and takes_any
    if not (chosen.name in kind.links or is_power or is_own):
        raise ModelError(
            f"The {kind.name} family does not take the {chosen.name} link. "
            f"Choose from {', '.join(kind.links)}."
        )
    return kind(chosen, _known_value(kind, known))


def _known_value(kind: type[Family], known: Any) -> float | None:
    if known is not None and not hasattr(known, "keys"):
        raise ModelError(f"family_params must be a dict, such as {{'df': 4}}, not {known!r}.")
    if known is None or not len(known):
        return None
    if kind.own is None:
        hint = " To hold its scale, use fit(scale=...)." * kind.has_scale
        raise ModelError(f"The {kind.name} family has no parameter for family_params.{hint}")
    for name in dict(known):
        check_choice(f"parameter of the {kind.name} family", name, [kind.own.name])
    value, (low, high) = known[kind.own.name], kind.own.ends
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    with np.errstate(all="ignore"):
        if (
            is_number
            and low <= value <= high
            and np.isfinite(kind.own.from_user(np.float64(value)))
        ):
            return float(value)
    within = f"between {low:g} and {high:g}" if high < np.inf else "positive"
    raise ModelError(
        f"The {kind.own.name} of the {kind.name} family must be {within}, not {value!r}. To have "
        f"it estimated, write family={kind.name!r} alone."
    )


def _has_other_variance(family: Any) -> bool:
    """Say whether a statsmodels family has another variance function than its class."""
    base = next(c for c in type(family).__mro__ if c.__module__ == sm_families.Family.__module__)
    if base is sm_families.Family:
        return True
    own = {name: getattr(family, name) for name in _STATSMODELS_NAMES if hasattr(family, name)}
    return not np.allclose(family.variance(USUAL_MEANS), base(**own).variance(USUAL_MEANS))


def _name_of(family: type) -> str:
    ours = {kind.__name__: name for name, kind in _FAMILIES.items()}
    return next((ours[c.__name__] for c in family.__mro__ if c.__name__ in ours), family.__name__)


def _resolve_link(link: Any) -> Link:
    links = sm_families.links
    if isinstance(link, type) and issubclass(link, links.Link):
        link = link()
    if isinstance(link, links.Link):
        is_theirs, name = type(link).__module__ == links.__name__, type(link).__name__.lower()
        if not (is_theirs and (isinstance(link, links.Power) or name in _LINKS)):
            return GivenLink(link)
        link = link.power if isinstance(link, links.Power) else name
    if isinstance(link, Real) and np.isfinite(float(link)):
        return Power(float(link)) if link else Log()
    link = link.lower() if isinstance(link, str) else link
    if link == "power":
        raise ModelError("A power link needs its exponent: pass it as the link, as in link=0.5.")
    check_choice("link", link, _LINKS)
    return _LINKS[link]
