"""Refuse a model or a test that is far too large, and warn before one that will be slow."""

from collections.abc import Iterator
from typing import NamedTuple

from scipy import sparse

from glmmx._guards import check_memory, refuse_giant
from glmmx._messages import warn
from glmmx.exceptions import InferenceWarning, RankWarning
from glmmx.formula import Grouping, Matrices
from glmmx.formula.request import RESIDUAL
from glmmx.specification.options import Options

# The counts at which a fit of a few thousand rows takes about half a minute. The time grows with
# their square or faster.
_LINEAR_FIXED = 7_000
_GENERALISED_FIXED = 3_000
_COVARIANCES = 500
_EFFECTS = 80  # of one level, correlated or not
_RESIDUAL_SCALES = 1_000
_GROUP_SCALES = 500
_CATEGORIES = {"ordinal": 300, "nominal": 20}
_HOPELESS = 2_000  # parameters beside the fixed effects; with under two rows each, no fit ends

# Rough seconds for one contrast, and for each entry of the covariance that it meets.
_PER_CONTRAST = 3e-5
_PER_ENTRY = 2e-10
_PER_ENTRY_JOINTLY = 1.4e-9
_LONG_WAIT = 30.0  # seconds from which to warn
_ENDLESS = 300.0  # and from which to refuse

_IS_CONTINUOUS = "Check that no continuous column or identifier is read as a factor."
_FEWER_CATEGORIES = "Merge categories, or choose a family for counts or continuous data."
_PER_CONSTRAINT_ENTRY = 8.0  # doubles: a joint test holds several constraints × effects matrices


class _Part(NamedTuple):
    """One part of a model that can be too large."""

    name: str
    number: int
    unit: str
    slow_from: int
    advice: str = _IS_CONTINUOUS
    is_fixed: bool = False


def check_model(matrices: Matrices, options: Options) -> None:
    """Judge a model by its counts alone, before any of its algebra is done."""
    n_rows, response = len(matrices.index), matrices.response
    if options.family.response_kind == "nominal" and response is not None:
        count, effects = len(response.labels) - 1.0, sum(len(g.names) for g in matrices.groupings)
        columns = matrices.fixed.values
        by_row = 4 * columns.nnz / n_rows if sparse.issparse(columns) else columns.shape[1]
        # Rough doubles: categories × categories weights in each row, and the information matrix.
        check_memory(
            n_rows * count**2 * (12 + 4 * (by_row + effects)) + (count * effects) ** 4,
            f"The {count + 1:,.0f} categories of {response.name!r}",
            _FEWER_CATEGORIES,
        )
    for grouping in matrices.groupings:
        width = float(len(grouping.names))
        # Rough doubles: a derivative matrix for each parameter, and some matrices for each level.
        check_memory(
            2 * width**2 * (_n_parameters(grouping) if grouping.shapes else width**2)
            + 6 * width**2 * len(grouping.levels),
            f"The {width:,.0f} effects in each level of {grouping.name!r}",
            _bar_advice(grouping),
        )
    messages: dict[str, str] = {}
    for part in _parts(matrices, options):
        thin = 2 * part.number > n_rows  # with under two rows a parameter, a fit takes more steps
        size = f"{part.name} has {part.number:,} {part.unit} for {n_rows:,} rows"
        if thin and part.number > _HOPELESS and not part.is_fixed:
            refuse_giant(f"{size}, too many to estimate. {part.advice}")
        if part.number > (part.slow_from / 2 if thin else part.slow_from):
            messages.setdefault(part.name, f"{size}, so the fit may take very long. {part.advice}")
    for message in messages.values():
        warn(message, RankWarning)


def _parts(matrices: Matrices, options: Options) -> Iterator[_Part]:
    family, fixed = options.family, matrices.fixed
    widths = {term: own.stop - own.start for term, own in fixed.terms.items()}
    widest = f", with the term {max(widths, key=widths.__getitem__)!r}," if widths else ""
    slow_from = _LINEAR_FIXED if options.is_linear else _GENERALISED_FIXED
    count = len(fixed.names)
    if sparse.issparse(fixed.values) and not family.has_barrier:
        count -= max(widths.values(), default=0)  # which is absorbed, and costs no square matrix
    yield _Part(f"The fixed part{widest}", count, "columns", slow_from, is_fixed=True)
    for grouping in matrices.groupings:
        name, advice = " + ".join(dict.fromkeys(grouping.terms)), _bar_advice(grouping)
        if grouping.name not in options.known_variance:
            yield _Part(name, _n_parameters(grouping), "variance parameters", _COVARIANCES, advice)
        yield _Part(name, len(grouping.names), "effects a level", _EFFECTS, advice)
    for group, columns in matrices.variance.items():
        name = "scale_formula" if group == RESIDUAL else f"The variance formula of {group!r}"
        slow_from = _RESIDUAL_SCALES if group == RESIDUAL else _GROUP_SCALES
        yield _Part(name, len(columns.names), "variance parameters", slow_from)
    if family.response_kind in _CATEGORIES and (response := matrices.response) is not None:
        name, slow_from = (
            f"The {family.name} response {response.name!r}",
            _CATEGORIES[family.response_kind],
        )
        yield _Part(name, len(response.labels), "categories", slow_from, _FEWER_CATEGORIES)


def _n_parameters(grouping: Grouping) -> int:
    """Return a rough upper bound on the number of a group's variance parameters."""
    shapes = grouping.shapes or [None] * len(grouping.blocks)
    return sum(
        width * (width + 1) // 2 if shape is None else width * ((shape.rank or 1) + 1)
        for width, shape in zip(grouping.blocks, shapes, strict=True)
    )


def _bar_advice(grouping: Grouping) -> str:
    return (
        f"{_IS_CONTINUOUS} The grouping factor belongs after the bar; for one variance over the "
        f"levels of a factor a, write (1 | {grouping.name}:a)."
    )


def check_pairs(n_pairs: int, n_fixed: int, advice: str) -> None:
    """Refuse a table of pairs that would take many minutes, and warn of one that is slow."""
    seconds = n_pairs * (_PER_CONTRAST + _PER_ENTRY * n_fixed**2)
    message = f"Comparing {n_pairs:,} pairs may take {_minutes(seconds)}. {advice}"
    if seconds > _ENDLESS:
        refuse_giant(message)
    if seconds > _LONG_WAIT:
        warn(message, InferenceWarning)


def check_joint_test(n_constraints: int, n_fixed: int) -> None:
    """Refuse a joint test that memory cannot hold, and warn of one that is slow."""
    what, advice = f"Testing {n_constraints:,} constraints at once", "Use a likelihood ratio."
    check_memory(_PER_CONSTRAINT_ENTRY * n_constraints * n_fixed, what, advice)
    if (seconds := _PER_ENTRY_JOINTLY * n_constraints * n_fixed**2) > _LONG_WAIT:
        warn(f"{what} may take {_minutes(seconds)}. {advice}", InferenceWarning)


def _minutes(seconds: float) -> str:
    return f"{seconds / 60:,.0f} minutes" if round(seconds / 60) > 1 else "a minute"
