"""The arguments that describe a model's distribution and covariances."""

import copy
import keyword
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from glmmx._guards import suggestion
from glmmx.covariance import Correlation
from glmmx.covariance.structures.unstructured import Unstructured
from glmmx.exceptions import ModelError
from glmmx.families import Family, Hurdle, WithZeros, ZeroInflated
from glmmx.formula import Grouping, Request, SeriesRequest
from glmmx.formula.grammar.terms import within_zero_part
from glmmx.formula.request import RECORD, RESIDUAL, TRAIT
from glmmx.pedigree.relmat import are_same

POWER = "power"  # in re_ratio, makes a group's SD a power of the residual SD
_OVER_TRAITS = Unstructured(TRAIT, groups=RECORD)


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
    correlated: tuple[tuple[str, ...], ...] = ()
    keep_unknown: tuple[str, ...] = ()
    traits: tuple[str, ...] = ()  # those of a response such as cbind(a, b)
    zero_inflation: str | None = None
    hurdle: str | None = None
    signed: tuple[str, ...] = ()
    contrasts: str | Mapping[str, str] | None = None

    BY_GROUP: ClassVar = ("re_scale", "re_ratio", "relmat", "known_variance")

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", self._with_zero_part())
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
        if self.traits and self.correlation not in (None, _OVER_TRAITS):
            raise ModelError(
                "The residuals of several traits have a free covariance within each record, so "
                "there is no room for correlation=. Write the other structure as a random term."
            )
        if self.traits:
            object.__setattr__(self, "correlation", _OVER_TRAITS)
        object.__setattr__(self, "correlated", _sets(self.correlated))
        object.__setattr__(
            self, "keep_unknown", _names(self.keep_unknown, "keep_unknown", "columns, like ['dam']")
        )
        object.__setattr__(self, "signed", _names(self.signed, "signed", "groups, like ['sire']"))
        if not isinstance(self.contrasts, str | Mapping | None):
            raise ModelError(
                "contrasts must be a name, such as 'sum', or a dict of names by column. For "
                "numbers of your own, write C(a, [-0.5, 0.5]) in the formula."
            )
        object.__setattr__(self, "contrasts", copy.copy(self.contrasts))
        if not isinstance(self.scale_formula, str | None):
            raise ModelError("The variance formula of 'Residual' must be text, like '~ env'.")
        for group, formula in self.variance_formulas.items():
            if not isinstance(formula, str):
                raise ModelError(f"The variance formula of {group!r} must be text, like '~ env'.")
        if twice := self.re_scale.keys() & self.re_ratio.keys():
            raise ModelError(f"{min(twice)!r} is in both re_scale and re_ratio. Keep one.")
        if twice := self.known_variance.keys() & {*self.variance_formulas, *self.re_ratio}:
            raise ModelError(f"The variance of {min(twice)!r} cannot be both known and modelled.")
        for name in set(self.signed) - self.re_scale.keys() - (self.re_ratio.keys() - self.powered):
            raise ModelError(
                f"signed names {name!r}, which has no formula in re_scale or re_ratio."
            )

    def _with_zero_part(self) -> Family:
        plain = self.family.plain if isinstance(self.family, WithZeros) else self.family
        kinds = [
            kind for kind in (ZeroInflated, Hurdle) if getattr(self, kind.argument) is not None
        ]
        if len(kinds) > 1:
            raise ModelError(
                "Give zero_inflation or hurdle, not both: the first adds zeros to those of the "
                "family, and the second makes all zeros."
            )
        if kinds and not plain.has_density:
            raise ModelError(
                "A zero part needs a distribution, and a variance function gives none."
            )
        if kinds and not isinstance(self.zero_formula, str):
            raise ModelError(
                f"{kinds[0].argument} must be a formula, like '~ 1' or '~ x + (1 | g)', not "
                f"{self.zero_formula!r}."
            )
        return kinds[0](plain) if kinds else plain

    @property
    def is_linear(self) -> bool:
        """Whether the family is Gaussian with the identity link."""
        return self.family.name == "gaussian" and self.family.link.name == "identity"

    @property
    def zero_formula(self) -> str | None:
        """The formula of the zero inflation or the hurdle."""
        return self.hurdle if self.zero_inflation is None else self.zero_inflation

    @property
    def powered(self) -> set[str]:
        """The groups whose SD is a power of the residual's."""
        return {
            name
            for name, given in self.re_ratio.items()
            if isinstance(given, str) and given == POWER
        }

    def for_columns(self, columns: Container[str]) -> "Options":
        """Read "power" in re_ratio as the formula "~ power", if the data have such a column."""
        if not self.powered or POWER not in columns:
            return self
        return replace(
            self, re_ratio={**self.re_ratio, **dict.fromkeys(self.powered, f"~ {POWER}")}
        )

    @property
    def variance_formulas(self) -> dict[str, str]:
        """Each variance formula, by group."""
        formula, structure = self.scale_formula, self.correlation
        if structure and structure.by and not structure.has_variances:  # a variance for each level
            is_plain = structure.by.isidentifier() and not keyword.iskeyword(structure.by)
            by = f"C({structure.by})" if is_plain else f"C(Q({structure.by!r}))"
            formula = f"~ {by}" if formula is None else f"{formula}\n+ {by}"
        residual = {} if formula is None else {RESIDUAL: formula}
        ratios = {name: each for name, each in self.re_ratio.items() if name not in self.powered}
        return {**self.re_scale, **ratios, **residual}

    @property
    def series(self) -> SeriesRequest | None:
        """The columns that the residual structure reads."""
        if (structure := self.correlation) is None:
            return None
        return SeriesRequest(
            structure.axes, structure.groups, structure.by, structure.needs == "order"
        )

    def request(self, formula: str, **arguments: Any) -> Request:
        """Return what is to be read from the data, given the arguments that name its columns."""
        return Request(
            formula,
            self.family.response_kind,
            variance_formulas=self.variance_formulas,
            series=self.series,
            traits=self.traits,
            correlated=self.correlated,
            keep_unknown=self.keep_unknown,
            zero_formula=self.zero_formula,
            contrasts=self.contrasts,
            **arguments,
        )

    def for_groups(self, groupings: Sequence[Grouping]) -> "Options":
        """Return the options with each relmat under its term's name; refuse any other name."""
        names, relmat = [each.name for each in groupings], {}
        given, known = (
            {
                as_named(key, [*names, *map(_plain_name, groupings)]): value
                for key, value in each.items()
            }
            for each in (self.relmat, self.known_variance)
        )
        unused = dict(given)
        for each in groupings:
            if keys := _relmat_keys(each, given, names):
                relmat[each.name] = given[keys[0]]
                unused = {key: value for key, value in unused.items() if key not in keys}
        relmat = unused | relmat
        options = replace(self, relmat=relmat, known_variance=known)
        options._check_groups(names)
        return options

    def only_for(self, groupings: Iterable[Grouping]) -> "Options":
        """Return the options of these groups and the residual, and drop those of other groups."""
        names = {RESIDUAL, *(each.name for each in groupings)}
        kept: dict[str, Any] = {
            option: {name: value for name, value in getattr(self, option).items() if name in names}
            for option in self.BY_GROUP
        }
        return replace(self, signed=tuple(name for name in self.signed if name in names), **kept)

    def _check_groups(self, groups: Collection[str]) -> None:
        if RESIDUAL in groups:
            raise ModelError(f"A group cannot be called {RESIDUAL!r}. Rename the column.")
        for option in self.BY_GROUP:
            for name in getattr(self, option).keys() - set(groups):
                if (option, name) == ("known_variance", RESIDUAL):
                    continue
                hint = suggestion(name, groups)
                if name == RESIDUAL:
                    hint += " For the residual, use fit(scale=...) or scale_formula."
                raise ModelError(
                    f"{option} names {name!r}, which is not a group of the model."
                    f"{hint} The groups are {list(groups)}."
                )


def _plain_name(grouping: Grouping) -> str:
    return within_zero_part(grouping.name) if grouping.is_zero else grouping.name


def _relmat_keys(
    grouping: Grouping, relmat: Mapping[str, Any], groups: Collection[str]
) -> list[str]:
    """Return the keys that give a term its relationships."""
    members, plain = [member.name for member in grouping.members], _plain_name(grouping)
    if given := [relmat[name] for name in members if name in relmat]:
        if len(given) < len(members) or not all(are_same(given[0], g) for g in given[1:]):
            raise ModelError(
                f"The correlated groups {members} must be on the same levels, so relmat "
                "must give all of them the same pedigree or matrix."
            )
        return members
    first = plain.partition(":")[0]
    keys = [grouping.name, plain, *[first] * bool(grouping.factors and first not in groups)]
    return [key for key in keys if key in relmat][:1]


def as_named(given: Any, names: Iterable[str]) -> Any:
    """Return the name that the model gives to a membership such as ``mm(a,b)``; else as given."""
    same = (n for n in names if "mm(" in n and n.replace(" ", "") == str(given).replace(" ", ""))
    return next(same, given)


def _is_names(given: Any) -> bool:
    return isinstance(given, list | tuple) and all(isinstance(each, str) for each in given)


def _names(given: Any, option: str, what: str) -> tuple[str, ...]:
    given = [given] if isinstance(given, str) else () if given is None else given
    if not _is_names(given):
        raise ModelError(f"{option} must list the names of {what}, not {given!r}.")
    return tuple(given)


def _sets(given: Any) -> tuple[tuple[str, ...], ...]:
    given = () if given is None else [given] if _is_names(given) and given else given
    if not (isinstance(given, list | tuple) and all(_is_names(s) and len(s) > 1 for s in given)):
        raise ModelError(
            f"correlated must list sets of groups, like [('animal', 'dam')], not {given!r}."
        )
    names = [name for members in given for name in members]
    if len(set(names)) < len(names):
        raise ModelError(
            f"correlated names a group twice: {given!r}. Put all that covary in one set."
        )
    return tuple(map(tuple, given))
