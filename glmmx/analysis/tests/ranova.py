"""Likelihood-ratio tests of the random terms, one reduction at a time."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, compress

import numpy as np
import pandas as pd

from glmmx._messages import warn
from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.tests.comparison import lr_test
from glmmx.estimation import estimate
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.formula import Grouping, Member
from glmmx.formula.traits import long_name
from glmmx.inference.likelihood_ratio import for_refits
from glmmx.specification import Specification


def ranova(fitted: Fitted) -> pd.DataFrame:
    """Test each slope within its bar, each correlated group, and any other bar as a whole."""
    fitted.require_maximum("ranova")
    fitted, settings = Fitted(fitted.spec, fitted.fit), for_refits(fitted.fit.settings)
    rows = {}
    for term, whole in zip(fitted.spec.terms, fitted.spec.matrices.groupings, strict=True):
        for label, grouping in _reductions(fitted.spec, whole) if term.model.known is None else ():
            spec = _with_grouping(fitted.spec, grouping)
            try:
                test = lr_test(fitted, Fitted(spec, estimate(spec.problem, settings)))
                rows[label] = (
                    test.statistic,
                    test.df,
                    test.pvalue,
                    test.pvalue_chi2,
                    test.monte_carlo_se,
                )
            except ModelError as error:
                warn(f"No test of {label}. {error}", InferenceWarning)
                rows[label] = (np.nan,) * 5
    columns = ["statistic", "df", "pvalue", "pvalue_chi2", "monte_carlo_se"]
    table = pd.DataFrame(list(rows.values()), list(rows), columns)
    return table if fitted.fit.probes else table.drop(columns="monte_carlo_se")


def _reductions(spec: Specification, grouping: Grouping) -> Iterator[tuple[str, Grouping]]:
    for member in grouping.members:
        yield f"{member.name} in {grouping.terms[0]}", _without_member(grouping, member)
    for j, end in enumerate(() if grouping.members else accumulate(grouping.blocks)):
        run, is_free = slice(end - grouping.blocks[j], end), not any(grouping.shapes[j : j + 1])
        bar, values, names = grouping.terms[j], grouping.values[:, run], grouping.names[run]
        if len(names) == 1 or not is_free or set(names) <= set(spec.traits):
            label = bar if grouping.terms.count(bar) == 1 else f"{names[0]} in {bar}"
            yield label, _with_run(grouping, j, run, values[:, :0], ())
            continue
        origins = [_variables(spec, grouping.name, name) for name in names]
        for slope in dict.fromkeys(origins):
            if any(set(slope) < set(other) for other in origins):
                continue
            kept = np.array([each != slope for each in origins])
            columns, rest = values[:, kept], tuple(compress(names, kept))
            if (
                values[:, ~kept].sum(axis=1) == 1
            ).all() and not spec.traits:  # every level of a factor: keep the mean
                columns, rest = np.insert(columns, 0, 1.0, axis=1), ("Intercept", *rest)
            yield f"{':'.join(slope)} in {bar}", _with_run(grouping, j, run, columns, rest)


def _variables(spec: Specification, group: str, column: str) -> tuple[str, ...]:
    """Return the variables whose product gave a column; none for the intercept."""
    bars = spec.require_recipe("ranova of a slope").parsed.groupings[group]
    column = long_name(column, spec.traits) if spec.traits else column
    products = [tuple(each.name for each in effect) for bar in bars for effect in bar.effects]
    matching = [
        names
        for names in products
        if re.fullmatch(":".join(re.escape(name) + r"(\[.*\])?" for name in names), column, re.S)
    ]
    return max(matching, key=len, default=())


def _with_run(
    grouping: Grouping, j: int, run: slice, values: Floats, names: tuple[str, ...]
) -> Grouping:
    block, bar = ((len(names),), (grouping.terms[j],)) if names else ((), ())
    return replace(
        grouping,
        values=np.hstack([grouping.values[:, : run.start], values, grouping.values[:, run.stop :]]),
        names=grouping.names[: run.start] + names + grouping.names[run.stop :],
        blocks=grouping.blocks[:j] + block + grouping.blocks[j + 1 :],
        terms=grouping.terms[:j] + bar + grouping.terms[j + 1 :],
        shapes=grouping.shapes
        and grouping.shapes[:j] + (None,) * len(bar) + grouping.shapes[j + 1 :],
    )


def _without_member(grouping: Grouping, member: Member) -> Grouping:
    kept = np.delete(np.arange(len(grouping.names)), member.run)
    names = tuple(grouping.names[k] for k in kept)
    return replace(
        _with_run(grouping, 0, slice(0, len(grouping.names)), grouping.values[:, kept], names),
        members=(),
    )


def _with_grouping(spec: Specification, grouping: Grouping) -> Specification:
    groupings = [
        grouping if each.name == grouping.name else each for each in spec.matrices.groupings
    ]
    groupings = [each for each in groupings if each.names]
    matrices = replace(spec.matrices, groupings=tuple(groupings))
    return Specification.build(
        spec.formula, spec.reader, matrices, spec.options.only_for(groupings)
    )
