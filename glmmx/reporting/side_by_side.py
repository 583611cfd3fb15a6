"""Several fits in one table, as a paper prints them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmx.analysis import coefficients, criteria
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.notes import notes
from glmmx.analysis.response_scale import exponentiated
from glmmx.analysis.tests import model_tables
from glmmx.analysis.variances.components import Components
from glmmx.exceptions import ModelError
from glmmx.reporting.summary import listed, method_name, number, wide_terms
from glmmx.reporting.tables import SafeSummary, Section

_STARS = {"***": 0.001, "**": 0.01, "*": 0.05}
_LAST = ("zero(", "Threshold ", "var(Residual")  # in their block, whichever model has them
Cells = dict[str, list[str]]  # by label, one model's text in one or two lines


@dataclass(frozen=True)
class Style:
    """The options of `glmmx.summary_col`."""

    stars: bool
    intervals: bool
    exponentiate: bool
    digits: int
    alpha: float

    def text(self, value: float) -> str:
        """Format a number."""
        return number(value, self.digits)


def side_by_side(named: Mapping[str, Fitted], style: Style) -> SafeSummary:
    """Lay out coefficients, variances, groups and criteria, with a column for each fit."""
    fits, rows, rules = list(named.values()), list[list[str]](), []
    for block in (_coefficients, _variances, _sizes, _criteria):
        cells = [block(each, style) for each in fits]
        labels = dict.fromkeys(label for each in cells for label in each)
        rules += [len(rows)] * bool(rows and labels)
        for label in sorted(labels, key=lambda each: each.startswith(_LAST)):
            own = [each.get(label, []) for each in cells]
            for k in range(max(map(len, own))):
                rows.append(["" if k else label, *("".join(each[k : k + 1]) for each in own)])
    section = Section("", ["", *map(str, named)], rows, "l" + "r" * len(fits), rules)
    return SafeSummary([section], [], list(_notes(named, style)))


def _coefficients(fitted: Fitted, style: Style) -> Cells:
    cells: Cells = {}
    for part in ("mean", "zero") if fitted.spec.matrices.zero else ("mean",):
        own = fitted.of_part(part)
        table = coefficients.table(own, None, style.alpha, listed(own.spec))
        table = coefficients.as_ratios(own, table) if style.exponentiate else table
        spell = "zero({})".format if part == "zero" else str
        cells |= {spell(each.Index): _estimate(each, style) for each in table.itertuples()}
        for name, places in wide_terms(own.spec).items():
            cells[spell(name)] = [f"{places.stop - places.start:,} coefficients"]
    if fitted.spec.has_thresholds:
        table = coefficients.threshold_table(fitted, style.alpha).assign(pvalue=np.nan)
        cells |= {f"Threshold {each.Index}": _estimate(each, style) for each in table.itertuples()}
    return cells


def _estimate(row: Any, style: Style) -> list[str]:
    stars = next((s for s, level in _STARS.items() if style.stars and row.pvalue < level), "")
    limits = f"[{style.text(row.lower)}, {style.text(row.upper)}]"
    below = (
        "(no error)"
        if np.isnan(row.se)
        else limits
        if style.intervals
        else f"({style.text(row.se)})"
    )
    return [style.text(row.coef) + stars, below]


def _variances(fitted: Fitted, style: Style) -> Cells:
    cells = {}
    for each, value, _ in zip(*Components(fitted).reported(), strict=True):
        name = each.name
        if each.kind == "variance" and each.alone and each.group in fitted.spec.groups:
            name = f"var({each.group}: {each.term}{f' [{each.stratum}]' * bool(each.stratum)})"
        cells[name] = ["not identified" if np.isnan(value) else style.text(value)]
    return cells


def _sizes(fitted: Fitted, style: Style) -> Cells:
    groups = {f"Groups: {t.name}": [str(len(t.grouping.levels))] for t in fitted.spec.terms}
    return {"N": [str(fitted.spec.records.count)], **groups}


def _criteria(fitted: Fitted, style: Style) -> Cells:
    spec = fitted.spec
    cells = {
        "Response": [spec.response.name],
        "Family": [f"{spec.family.name} ({spec.family.link.name})"],
        "Method": [method_name(fitted)],
    }
    if fitted.has_likelihood:
        pairs = zip(("Log-likelihood", "AIC", "BIC"), criteria.spelled(fitted, 1), strict=True)
        cells |= {name: [text] for name, text in pairs}
    return cells


def _notes(named: Mapping[str, Fitted], style: Style) -> Iterator[str]:
    fits = list(named.values())
    level = f"{100 - 100 * style.alpha:g}% intervals in brackets."
    yield level if style.intervals else "Standard errors in parentheses."
    if style.stars:
        yield ", ".join(f"{stars} p < {level}" for stars, level in reversed(_STARS.items())) + "."
    if style.exponentiate:
        parts = [
            p
            for e in fits
            for p in (e.spec, e.spec.of_part("zero" if e.spec.matrices.zero else "mean"))
        ]
        kinds = " or ".join(dict.fromkeys(exponentiated(each)[0] for each in parts))
        yield f"Coefficients are exponentiated: {kinds}. Variances and thresholds are not."
    try:
        if not model_tables.are_comparable([each for each in fits if each.has_likelihood]):
            yield "REML criteria compare only REML fits of the same fixed effects. Use reml=False."
    except ModelError as error:
        yield f"These criteria cannot be compared. {error}"
    for name, each in named.items():
        yield from (f"{name}: {message}" for message, _ in notes(each))
        if each.robust:
            yield f"{name}: standard errors are clustered by {each.robust.group}."
