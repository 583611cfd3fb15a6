"""Read the left side of a formula as the kind of response that the family needs."""

from collections.abc import Sequence

import numpy as np

from glmmx._typing import Floats
from glmmx.exceptions import DataError, FormulaError
from glmmx.formula.data.columns import Column, not_numeric
from glmmx.formula.data.sample import Sample
from glmmx.formula.data.untidy import number_as_text
from glmmx.formula.expressions.reader import Reader
from glmmx.formula.grammar.tokens import Expression
from glmmx.formula.matrices.parts import Response

KINDS = ("numeric", "binomial", "ordinal", "nominal")
_SHOWN_LABELS = 5


def read_response(
    parts: Sequence[Expression], kind: str, reader: Reader
) -> tuple[Response, Floats | None]:
    """Return the response, and the trials if it is given as successes and failures."""
    name = " + ".join(part.name for part in parts)
    column = reader[parts[0]].column
    if kind == "nominal" and reader[parts[0]].contrast is not None:
        raise FormulaError(
            f"The response {name!r} takes no contrasts. To choose the reference category, put it "
            "first in C(y, levels=[...])."
        )
    if len(parts) == 1 and column.values.ndim == 1:
        read = dict(zip(KINDS, (_numeric, _binary, _ordinal, _nominal), strict=True))[kind]
        return read(name, column, reader.sample), None
    counts = np.column_stack([reader[part].column.numbers(part.name) for part in parts])
    if kind == "nominal":
        raise FormulaError(
            f"The response {name!r} has {counts.shape[1]} columns, but must be one column of "
            "categories. Melt a table of counts, and give the counts as weights."
        )
    if kind != "binomial" or counts.shape[1] != 2:
        raise FormulaError(
            f"The response {name!r} has {counts.shape[1]} columns. Only a binomial model takes "
            "two, the successes and the failures; and only a Gaussian one takes several traits, "
            "as cbind(a, b). For arithmetic use I()."
        )
    return _counts(name, counts[:, 0], counts[:, 1], reader.sample)


def _counts(
    name: str, successes: Floats, failures: Floats, sample: Sample
) -> tuple[Response, Floats]:
    trials = successes + failures
    for counts, fault in ((successes, "negative successes"), (failures, "successes above trials")):
        if (counts < 0).any():
            row = (counts < 0).argmax()
            raise DataError(
                f"The response {name!r} has {fault} in {sample.row(row)}: {successes[row]:g} "
                f"successes and {failures[row]:g} failures. Neither count can be negative."
            )
    if not trials.any():
        raise DataError(f"No rows are left to fit: {name!r} has zero trials in every row.")
    return Response(name, successes / np.where(trials > 0, trials, 1.0)), trials


def _numeric(name: str, column: Column, sample: Sample) -> Response:
    if column.levels is not None and column.levels.dtype.kind not in "iuf":
        is_label = column.levels.inferred_type == "string" and not number_as_text(column.levels)
        advice = (
            " Labels need the binomial, the ordinal or the multinomial family." if is_label else ""
        )
        raise DataError(f"The response {not_numeric(name, column.levels)}{advice}")
    return Response(name, column.numbers(name))


def _binary(name: str, column: Column, sample: Sample) -> Response:
    if column.values.dtype.kind == "b":
        return Response(name, column.numbers(name), (False, True))
    if column.levels is None:
        values = column.numbers(name)
        if (outside := (values < 0) | (values > 1)).any():
            row = outside.argmax()
            raise DataError(
                f"The response {name!r} is {values[row]:g} in {sample.row(row)}, but a binomial "
                "response lies between 0 and 1: successes cannot be negative or above trials. "
                f"Give counts as cbind(successes, failures), and two codes as C({name})."
            )
        return Response(name, values)
    labels = column.levels.tolist()
    if not column.declared and labels != ["0", "1"] and number_as_text(column.levels):
        raise DataError(f"The response {not_numeric(name, column.levels)}")
    if len(labels) == 1:
        raise DataError(f"The response {name!r} is constant: every row used has {labels[0]!r}.")
    if len(labels) > 2:
        raise DataError(
            f"A binomial response needs two labels, but {name!r} has {len(labels)}, such as "
            f"{', '.join(map(repr, labels[:_SHOWN_LABELS]))}. Recode it, or use the ordinal or the "
            "multinomial family."
        )
    if column.levels.inferred_type == "boolean":
        return Response(name, np.array(labels, dtype=np.float64)[column.values], (False, True))
    return Response(name, column.values.astype(np.float64), tuple(labels))


def _ordinal(name: str, column: Column, sample: Sample) -> Response:
    if column.levels is not None and not column.ordered:
        if column.levels.dtype.kind not in "biuf":
            raise DataError(
                f"The ordinal response {name!r} holds unordered labels, such as "
                f"{str(column.levels[0])!r}. Give whole numbers, or state the order with "
                "pandas.Categorical(values, categories=[...], ordered=True). If they have no "
                "order, use the multinomial family."
            )
        column = Column(column.levels.to_numpy()[column.values])
    return _categories(name, column, sample, "ordinal", "an ordered categorical")


def _nominal(name: str, column: Column, sample: Sample) -> Response:
    return _categories(name, column, sample, "multinomial", "labels")


def _categories(name: str, column: Column, sample: Sample, family: str, other: str) -> Response:
    if column.values.dtype.kind == "f" and (broken := column.values % 1 != 0).any():
        row = broken.argmax()
        raise DataError(
            f"The {family} response {name!r} is {column.values[row]:g} in {sample.row(row)}. "
            f"Give whole numbers, or {other}."
        )
    codes, levels = column.without_unused().factorized()
    labels = levels.tolist()
    if column.values.dtype.kind == "f":
        labels = [int(label) for label in labels]
    return Response(name, codes.astype(np.float64), tuple(labels))
