"""The arguments that describe a model's distribution and covariances."""

import copy
import keyword
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from glmmx._guards import suggestion
from glmmx.covariance import Correlation
from glmmx.exceptions import ModelError
from glmmx.families import Family
from glmmx.formula import SeriesRequest
from glmmx.formula.request import RESIDUAL


@dataclass(frozen=True)
class Options:
    """The arguments of `glmmx.glmm` that do not read rows."""

    family: Family
    scale_formula: str | None = None
    re_scale: Mapping[str, str] = field(default_factory=dict)
    re_ratio: Mapping[str, str] = field(default_factory=dict)
    relmat: Mapping[str, Any] = field(default_factory=dict)
    known_variance: Mapping[str, Any] = field(default_factory=dict)
    correlation: Correlation | None = None

    BY_GROUP: ClassVar = ("re_scale", "re_ratio", "relmat", "known_variance")

    def __post_init__(self) -> None:
        for option in self.BY_GROUP:
            given = getattr(self, option)
            if given is not None and not isinstance(given, Mapping):
                raise ModelError(f"{option} must be a dict by group, such as {{'sire': ...}}.")
            object.__setattr__(self, option, dict(given or {}))
        # These are read again to refit and to save, when the user's may have changed.
        object.__setattr__(self, "known_variance", copy.deepcopy(self.known_variance))
        if not isinstance(self.correlation, Correlation | None):
            raise ModelError(
                "correlation must be a structure, such as glmmx.Unstructured('visit', groups='id') "
                "or glmmx.AR1('time', groups='id'); for a matrix, glmmx.KnownCovariance(V)."
            )
        if not isinstance(self.scale_formula, str | None):
            raise ModelError("The variance formula of 'Residual' must be text, like '~ env'.")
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
        formula, structure = self.scale_formula, self.correlation
        if structure and structure.by and not structure.has_variances:  # a variance for each level
            is_plain = structure.by.isidentifier() and not keyword.iskeyword(structure.by)
            by = f"C({structure.by})" if is_plain else f"C(Q({structure.by!r}))"
            formula = f"~ {by}" if formula is None else f"{formula}\n+ {by}"
        residual = {} if formula is None else {RESIDUAL: formula}
        return {**self.re_scale, **self.re_ratio, **residual}

    @property
    def series(self) -> SeriesRequest | None:
        """The columns that the residual structure reads."""
        if (structure := self.correlation) is None:
            return None
        return SeriesRequest(
            structure.axes, structure.groups, structure.by, structure.needs == "order"
        )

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
