"""The result of a test."""

from typing import Any

import numpy as np


class TestResult(tuple[float, float, float]):
    """A test, which unpacks as ``(statistic, pvalue, df)`` like those of statsmodels.

    Attributes
    ----------
    statistic : float
    pvalue : float
    df : float
    df_denom : float
        Of an F test; infinite for a chi-square test.
    description : str
        What was tested, and how.
    pvalue_chi2 : float
        For a likelihood ratio: the p-value of the plain chi-square, which ignores any boundary.
    monte_carlo_se : float
        For a likelihood ratio: the error that the iterative solver leaves in the statistic.
    ratio : float
        For overdispersion: the estimated dispersion, which is one if the family holds.
    n_failed : int
        For a bootstrap: the number of replicates that failed.
    """

    __test__ = False  # tells pytest that this is no test case

    def __new__(
        cls, statistic: float, pvalue: float, df: float, description: str, **more: Any
    ) -> "TestResult":
        """Make a result."""
        result = super().__new__(cls, (float(statistic), float(pvalue), df))
        vars(result).update({"df_denom": np.inf, "description": description, **more})
        vars(result).update(zip(("statistic", "pvalue", "df"), result, strict=True))
        return result

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (*self, self.description)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"This test has no {name!r}.")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A test result cannot be changed.")

    def __repr__(self) -> str:
        df = f"{self.df:.5g}" + (f" and {self.df_denom:.5g}" if self.df_denom != np.inf else "")
        numbers = f"statistic {self.statistic:.5g}, df {df}, p-value {self.pvalue:.3g}"
        return f"{self.description}\n{numbers}"
