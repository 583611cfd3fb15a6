"""What the summary of a fit says."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmx._typing import Ints
from glmmx.analysis import coefficients, criteria
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.notes import notes
from glmmx.analysis.variances import loadings, monte_carlo
from glmmx.covariance import Signed
from glmmx.estimation import METHODS
from glmmx.estimation.linear.algorithms import DIRECT
from glmmx.formula.matrices.coding import WIDE_TERM
from glmmx.formula.request import RESIDUAL
from glmmx.reporting.tables import SafeSummary, Section
from glmmx.specification import Specification

_TESTS = {
    "satterthwaite": "Satterthwaite",
    "kenward-roger": "Kenward–Roger",
    "kenward-roger-observed": "Kenward–Roger (observed)",
    "asymptotic": "Wald z",
}


def summarise(
    fitted: Fitted, components: pd.DataFrame, ddf: str | None, alpha: float, title: str | None
) -> SafeSummary:
    """Lay out a fit."""
    spec, linear = fitted.spec, fitted.spec.problem.is_linear
    title = title or ("Linear" if linear else "Generalised Linear") + " Mixed Model Results"
    sections = [
        _facts(fitted, title, fitted.ddf(ddf)),
        _components(components[~components["kind"].isin(["loading", "specific variance"])]),
        *_loadings(fitted),
        _fixed_effects("Fixed effects", fitted, ddf, alpha),
    ]
    if spec.matrices.zero:
        name = (
            "Hurdle: logit of a zero"
            if spec.options.hurdle
            else "Zero inflation: logit of an extra zero"
        )
        sections.append(_fixed_effects(name, fitted.of_part("zero"), ddf, alpha))
    if spec.has_thresholds:
        table = coefficients.threshold_table(fitted, alpha)[["coef", "se", "lower", "upper"]]
        sections.append(estimates_section("Thresholds", table, alpha))
    return SafeSummary([each for each in sections if each.rows], _preamble(fitted), _notes(fitted))


def number(value: float, digits: int = 4) -> str:
    """Format with a few significant digits, and nothing for NaN."""
    if np.isnan(value):
        return ""
    if value == 0 or not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits - 1}e}" if value else "0"
    return f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 1)}f}"


def _preamble(fitted: Fitted) -> list[str]:
    spec, options = fitted.spec, fitted.spec.options
    lines = [
        f"Formula: {' '.join(spec.formula.split())}"
        if spec.formula
        else f"Response: {spec.response.name}"
    ]
    if options.zero_formula is not None:
        name = "Hurdle" if options.hurdle else "Zero inflation"
        lines.append(f"{name}: {' '.join(options.zero_formula.split())}")
    for group, formula in options.variance_formulas.items():
        what = f"Variance of {group}"
        if group in options.re_ratio:
            what += " over the residual's"
        elif group == RESIDUAL:
            what = "Residual variance" if spec.family.name == "gaussian" else "Dispersion"
        lines.append(f"{what}: {' '.join(formula.split())}")
    lines += [f"SD of {t.name}: a power of the residual's" for t in spec.terms if t.model.has_power]
    if options.correlation is not None and not spec.traits:
        lines.append(f"Correlation: {options.correlation}")
    return lines


def method_name(fitted: Fitted) -> str:
    """Name the method, with its likelihood."""
    settings = fitted.fit.settings
    likelihood = "REML" if settings.reml else "ML"
    if fitted.spec.problem.is_linear:
        return settings.algorithm.upper() if settings.algorithm in DIRECT else likelihood
    points = f", {settings.n_points} points" if settings.method == "agq" else ""
    return f"{METHODS[settings.method].title}{points} ({likelihood})"


def _facts(fitted: Fitted, title: str, ddf: str) -> Section:
    spec, fit, settings = fitted.spec, fitted.fit, fitted.fit.settings
    method = method_name(fitted)
    n_steps = len(fit.history) - 1
    left = [("Family:", f"{spec.family.name} ({spec.family.link.name})"), ("Method:", method)]
    if settings.algorithm not in ("ai", method.lower()):
        aitken = ", Aitken" if settings.accelerate else ""
        left.append(("Algorithm:", settings.algorithm + aitken))
    if fit.probes:
        left.append(("Solver:", f"iterative, {fit.probes.count} probes"))
    left.append(("Tests:", _TESTS.get(ddf, f"{ddf} sandwich")))
    steps = "1 iteration" if n_steps == 1 else f"{n_steps} iterations"
    left.append(("Converged:", f"{'NO' if fit.trouble else 'yes'}, {steps}"))
    if spec.stacking.logits:
        left.append(("Reference:", str(spec.response.labels[0])))
    elif spec.response.labels and not spec.has_thresholds:
        left.append(("Success:", str(spec.response.labels[-1])))
    left += [(f"Groups ({term.name}):", str(len(term.grouping.levels))) for term in spec.terms]
    n_used, n_given = len(spec.matrices.index), len(spec.matrices.used)
    right = [("Rows used:", str(n_used)), ("Rows dropped:", str(n_given - n_used))]
    if spec.traits:
        used = spec.matrices.used.reshape(len(spec.traits), -1)
        counts = {"Rows used:": used.any(axis=0).sum(), "Rows dropped:": (~used).all(axis=0).sum()}
        counts |= {
            f"Values ({name}):": n for name, n in zip(spec.traits, used.sum(axis=1), strict=True)
        }
        right = [(name, str(count)) for name, count in counts.items()]
    if spec.records.count != n_used:
        right.append(("Records:", str(spec.records.count)))
    if fitted.has_likelihood:
        names = "REML log-lik.:" if settings.reml else "Log-likelihood:", "AIC:", "BIC:"
        right += zip(names, criteria.spelled(fitted, 3), strict=True)
    pairs = itertools.zip_longest(left, right, fillvalue=("", ""))
    return Section(title, None, [[*a, *b] for a, b in pairs], "lllr")


def _components(table: pd.DataFrame) -> Section:
    """List the components. The correlations of a large matrix stand in a triangle by its SDs."""
    matrix = [table["group"], table["stratum"]]
    is_pair = table["kind"] == "covariance"
    has_residual_pair = (is_pair & (matrix[0] == RESIDUAL)).any()
    folded = is_pair & ((is_pair.groupby(matrix).transform("sum") > 2) | has_residual_pair)
    triangle: dict[tuple[str, str, str], list[str]] = {}
    for each in table[folded].itertuples():
        cell = "." if np.isnan(each.sd_or_corr) else f"{each.sd_or_corr:.2f}"
        triangle.setdefault((each.group, each.stratum, each.term2), []).append(cell)
    rows = []
    for each in table[~folded].itertuples():
        value, other = each.estimate, each.sd_or_corr
        cells = triangle.get((each.group, each.stratum, each.term), []) * (each.kind == "variance")
        rows.append(
            [
                str(each.Index),
                "" if each.kind in ("log slope", "power") else each.kind,  # the label says so
                "not identified" if np.isnan(value) else number(value),
                number(each.se),
                f"{other:.3f}"
                if each.kind == "covariance" and np.isfinite(other)
                else number(other),
                *cells,
            ]
        )
    width = max(map(len, rows), default=5)
    spread = "SD" if folded.any() and not (is_pair & ~folded).any() else "SD or corr"
    header, *rows = [
        [*line, *[""] * width][:width]
        for line in (["", "", "estimate", "std err", spread, "corr"], *rows)
    ]
    return Section("Variance components", header, rows, "ll" + "r" * (width - 2))


def _loadings(fitted: Fitted) -> Iterator[Section]:
    shares = loadings.variance_explained(fitted)
    for group, table in loadings.loadings(fitted).items():
        rows = [
            [str(label), *map(number, values), _percent(explained)]
            for label, *values, explained in table.itertuples()
        ]
        rows.append(["explained", *map(_percent, shares[group]), "", _percent(shares[group].sum())])
        title = f"Loadings of {group}, on principal axes"
        yield Section(title, ["", *table.columns], rows, "l" + "r" * table.shape[1])


def _percent(share: float) -> str:
    return "" if np.isnan(share) else f"{share:.1%}"


def _fixed_effects(title: str, fitted: Fitted, ddf: str | None, alpha: float) -> Section:
    """List the coefficients; those of a term with very many are one line, and need no errors."""
    folded, places = wide_terms(fitted.spec), listed(fitted.spec)
    table = coefficients.table(fitted, ddf, alpha, places)
    rows = list((section := estimates_section(title, table, alpha)).rows)
    for name, own in reversed(folded.items()):
        label = f"{name} ({own.stop - own.start:,} coefficients)"
        rows.insert(np.searchsorted(places, own.start), [label, *[""] * (len(section.align) - 1)])
    return replace(section, rows=rows)


def wide_terms(spec: Specification) -> dict[str, slice]:
    """Return the places, among the reported coefficients, of each term that has very many."""
    ends = {k: np.searchsorted(spec.shown, [e.start, e.stop]) for k, e in spec.fixed_terms.items()}
    return {spec.label(k): slice(a, b) for k, (a, b) in ends.items() if b - a > WIDE_TERM}


def listed(spec: Specification) -> Ints:
    """Return the places of the reported coefficients that are in none of the `wide_terms`."""
    is_listed = np.ones(len(spec.shown), dtype=bool)
    for own in wide_terms(spec).values():
        is_listed[own] = False
    return np.flatnonzero(is_listed)


def estimates_section(title: str, table: pd.DataFrame, alpha: float, name: str = "coef") -> Section:
    """Lay out a table of estimates with their tests and intervals."""
    letter = "t" if "df" in table and np.isfinite(table["df"]).any() else "z"
    formats = {
        "coef": (name, number),
        "se": ("std err", number),
        "df": ("df", "{:.1f}".format),
        "statistic": (letter, "{:.2f}".format),
        "pvalue": (f"P>|{letter}|", lambda p: "<0.001" if p < 0.001 else f"{p:.3f}"),
        "lower": (f"[{alpha / 2:g}", number),
        "upper": (f"{1 - alpha / 2:g}]", number),
    }
    shown = [each for each in table if each != "df" or letter == "t"]
    rows = [
        [
            str(label),
            *("" if np.isnan(v) else formats[n][1](v) for n, v in zip(shown, values, strict=True)),
        ]
        for label, *values in table[shown].itertuples()
    ]
    return Section(title, ["", *(formats[each][0] for each in shown)], rows, "l" + "r" * len(shown))


def _notes(fitted: Fitted) -> list[str]:
    spec, settings = fitted.spec, fitted.fit.settings
    lines = [message for message, _ in notes(fitted)]
    if spec.dropped:
        lines.append(spec.dropped_note)
    if folded := list(wide_terms(spec.of_part("both"))):
        lines.append(f"For the coefficients of {', '.join(folded)}, see params or coef_table().")
    known = list(spec.options.known_variance)
    if spec.family.own and spec.family.extra_is_known:
        known.append(spec.family.own.name)
    is_held = settings.known_scale is not None and RESIDUAL not in known
    if is_held and (spec.family.has_scale or settings.known_scale != 1):
        known.append("the scale")
    if known:
        lines.append(f"Held at the given value: {', '.join(known)}.")
    for term in spec.terms:
        for name, has_level in term.has_level.items() if spec.options.keep_unknown else ():
            if count := (~has_level[: spec.n_rows]).sum():
                lines.append(f"{count:,} rows have no level of {name}, and no effect of it.")
        if isinstance(term.model.scaling, Signed):
            lines.append(
                f"In a stratum whose SD is negative, the effects of {term.name} are reversed."
            )
        if term.related is not None:
            lines.append(
                f"The levels of {term.name} are related; {len(term.levels)} have predictions."
            )
    if (share := monte_carlo.largest_share(fitted)) > 0:
        lines.append(
            f"The Monte Carlo error is at most {share:.1%} of a standard error "
            f"(seed {settings.seed})."
        )
    if fitted.robust is not None:
        lines.append(
            f"Standard errors of the fixed effects are clustered by {fitted.robust.group}."
        )
    return lines
