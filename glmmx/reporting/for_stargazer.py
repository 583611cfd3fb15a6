"""Let stargazer's tables take a fit, through its register of classes."""

from contextlib import suppress
from functools import cache
from typing import Any


@cache
def introduce(results_class: Any) -> None:
    """Register a class, if stargazer is installed."""
    with suppress(ImportError):
        import stargazer.stargazer  # which its translators need to come first
        import stargazer.translators

        stargazer.translators.register_class(results_class, _extract)


def _extract(result: Any) -> dict[str, Any]:
    table = result.coef_table(part="both")
    groups = ", ".join(str(len(term.grouping.levels)) for term in result._fitted.spec.terms)
    return {
        "dependent_variable": result.model.endog_names,
        "cov_names": table.index.to_numpy(),
        "cov_values": table["coef"],
        "cov_std_err": table["se"],
        "p_values": table["pvalue"],
        "conf_int_low_values": table["lower"],
        "conf_int_high_values": table["upper"],
        "nobs": result.nobs,
        "ngroups": groups or None,
        **dict.fromkeys(("resid_std_err", "f_statistic")),
    }
