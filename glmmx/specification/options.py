"""The arguments that describe a model's distribution and covariances."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from glmmx._guards import suggestion
from glmmx.exceptions import ModelError
from glmmx.families import Family

RESIDUAL = "Residual"


@dataclass(frozen=True)
class AR1:
    """First-order autoregressive residuals: two rows of a series correlate by ρ to their lag.

    Parameters
    ----------
    time : str, optional
        A column of whole numbers; the lag is their difference, so gaps and unsorted rows are
        fine. By default, the order of the rows within their series.
    groups : str, optional
        The column, or ``"a:b"``, that tells the series apart. By default all rows are one series.

    See Also
    --------
    CAR1 : For times that are not whole numbers.
    """

    time: str | None = None
    groups: str | None = None
    _continuous: ClassVar[bool] = False


@dataclass(frozen=True)
class CAR1:
    """Autoregressive residuals in continuous time: the correlation is ρ to the time difference.

    Parameters
    ----------
    time : str
        A column of numbers, or of dates, which count in days. ρ lies between 0 and 1.
    groups : str, optional
        The column, or ``"a:b"``, that tells the series apart. By default all rows are one series.
    """

    time: str
    groups: str | None = None
    _continuous: ClassVar[bool] = True


@dataclass(frozen=True)
class Options:
    """The arguments of `glmmx.glmm` that do not read rows."""

    family: Family
    scale_formula: str | None = None
    re_scale: Mapping[str, str] = field(default_factory=dict)
    re_ratio: Mapping[str, str] = field(default_factory=dict)
    relmat: Mapping[str, Any] = field(default_factory=dict)
    known_variance: Mapping[str, Any] = field(default_factory=dict)
    correlation: AR1 | CAR1 | None = None

    BY_GROUP: ClassVar = ("re_scale", "re_ratio", "relmat", "known_variance")

    def __post_init__(self) -> None:
        for option in self.BY_GROUP:
            given = getattr(self, option)
            if given is not None and not isinstance(given, Mapping):
                raise ModelError(f"{option} must be a dict by group, such as {{'sire': ...}}.")
            object.__setattr__(self, option, dict(given or {}))
        # These are read again to refit and to save, when the user's may have changed.
        object.__setattr__(self, "known_variance", copy.deepcopy(self.known_variance))
        if not isinstance(self.correlation, AR1 | CAR1 | None):
            raise ModelError("correlation must be a glmmx.AR1(...) or a glmmx.CAR1(...).")
        for group, formula in self.variance_formulas.items():
            if not isinstance(formula, str):
                raise ModelError(f"The variance formula of {group!r} must be text, like '~ env'.")
        if twice := self.re_scale.keys() & self.re_ratio.keys():
            raise ModelError(f"{min(twice)!r} is in both re_scale and re_ratio. Keep one.")
        if twice := self.known_variance.keys() & self.variance_formulas.keys() - {RESIDUAL}:
            raise ModelError(f"The variance of {min(twice)!r} cannot be both known and modelled.")

    @property
    def variance_formulas(self) -> dict[str, str]:
        """Each variance formula, by group."""
        residual = {} if self.scale_formula is None else {RESIDUAL: self.scale_formula}
        return {**self.re_scale, **self.re_ratio, **residual}

    def check_groups(self, groups: Collection[str]) -> None:
        """Refuse an option about a group that the model does not have."""
        if RESIDUAL in groups:
            raise ModelError(f"A group cannot be called {RESIDUAL!r}. Rename the column.")
        for option in self.BY_GROUP:
            for name in getattr(self, option).keys() - set(groups):
                hint = suggestion(name, groups)
                if name == RESIDUAL:
                    hint += " For the residual, use fit(scale=...) or scale_formula."
                raise ModelError(
                    f"{option} names {name!r}, which is not a group of the model."
                    f"{hint} The groups are {list(groups)}."
                )
