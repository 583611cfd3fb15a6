"""Plan a study: simulate its responses, and find its power."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import refuse_unknown
from glmmx._messages import quietly
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.noted import noted
from glmmx.analysis.planning import designs, power, truth
from glmmx.analysis.resampling import responses
from glmmx.analysis.variances.components import Components
from glmmx.estimation import Settings, computing
from glmmx.exceptions import ModelError
from glmmx.formula.data.table import Table
from glmmx.formula.expressions.scope import resolve_namespace
from glmmx.formula.request import ARGUMENTS
from glmmx.inference.wald import check_alpha
from glmmx.model import GLMM, GLMMResults, check_options, glmm
from glmmx.postestimation.parallel import root_seed
from glmmx.reporting.plots import curves
from glmmx.results.base import fitted_of
from glmmx.specification import Specification, arguments, resolve_settings


class Study:
    """A study that has not been run: a model, a design, and the parameters taken to be true.

    Parameters
    ----------
    formula : str
        As in `glmm`. For binomial counts, write ``cbind(y, n - y)`` with a column ``n``.
    data : DataFrame or mapping
        The design: a row for each planned observation. It needs no response, except for a
        multinomial, where that is a categorical that may be all missing.
    params : dict, Series or array_like
        All fixed effects, by name or in the order of a fit's ``params``.
    variances : dict or Series, optional
        By group, a variance, one for each effect, or a covariance matrix; the same for
        ``"Residual"``; and any other labels of ``varcomp``, such as ``"alpha"`` or ``"rho"``.
        These are variances and not SDs. A covariance that is left out is zero.
    zero_params : dict, Series or array_like, optional
        The coefficients of a zero part.
    thresholds : array_like, optional
        The cut points of an ordinal response.
    **options
        Other arguments of `glmm`, such as ``family`` and ``contrasts``.

    See Also
    --------
    Study.from_result : Take the parameters from a pilot study.

    Examples
    --------
    >>> design = {"subject": np.arange(40) // 2, "cue": ["no", "yes"] * 20}
    >>> study = glmmx.Study(
    ...     "rt ~ cue + (1 | subject)",
    ...     design,
    ...     params={"Intercept": 500, "cue[T.yes]": -20},
    ...     variances={"subject": 50**2, "Residual": 25**2},
    ... )
    >>> study.simulate(3, seed=1).shape
    (40, 3)
    """

    @computing()
    def __init__(
        self,
        formula: str,
        data: Any,
        params: Any = None,
        variances: Any = None,
        *,
        zero_params: Any = None,
        thresholds: Any = None,
        **options: Any,
    ) -> None:
        check_options(options.keys() - inspect.signature(glmm).parameters.keys(), glmm)
        namespace = resolve_namespace(_beyond_wrapper(options.pop("eval_env", 0)))
        design, given = _with_columns(designs.as_design(data), options, data)
        designs.warn_if_incomplete(formula, design)
        labels = designs.planned_categories(formula, design, given, thresholds)
        spec = designs.planned_model(formula, design, namespace, given, labels)
        if spec.dropped:
            raise ModelError(f"The design cannot estimate all of the model. {spec.dropped_note}")
        self._truth = truth.chosen(spec, params, zero_params, thresholds, variances)
        self._design: pd.DataFrame | None = design
        self._arguments, self._spec = arguments.arguments_of(spec), spec
        self._settings: Settings | None = None

    @classmethod
    @computing()
    def from_result(
        cls, result: GLMMResults, data: Any = None, params: Any = None, *, zero_params: Any = None
    ) -> "Study":
        """Plan a study with the model and the estimates of a pilot.

        A pilot's effect is uncertain, and too large if it was chosen for being significant. So put
        the smallest effect that matters in ``params``.

        Parameters
        ----------
        result : GLMMResults
        data : DataFrame or mapping, optional
            The design; by default the rows of the fit. All groups get new effects.
        params, zero_params : dict, optional
            By name, coefficients to use in place of their estimates.

        Returns
        -------
        Study

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> pilot = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> study = glmmx.Study.from_result(pilot, params={"Days": 3})
        """
        if fitted_of(result).robust:
            raise ModelError(
                "A study needs the result without its sandwich. To test with one, write "
                "power(lambda r: r.get_robustcov_results('CR2').anova())."
            )
        pilot, study = responses.simulable(fitted_of(result)), cls.__new__(cls)
        spec, recipe = pilot.spec, pilot.spec.require_recipe("A study")
        if pilot.fit.trouble:
            raise ModelError(f"A study needs a pilot that has converged: here {pilot.fit.trouble}.")
        study._truth, study._settings = (
            truth.changed(pilot, params, zero_params),
            pilot.fit.settings,
        )
        study._arguments, study._spec = arguments.arguments_of(spec), spec
        if fitted_of(result) is not pilot:  # its rows are now single records
            study._arguments["weights"] = None
        if data is not None:
            arguments.check_free_of_rows(study._arguments)
            study._design = designs.as_design(data)
            designs.warn_if_incomplete(recipe.request.formula, study._design)
            study._spec = study._model_of(study._design)
        elif spec.traits:  # whose frame has a row for each trait
            study._design = None
        else:
            given = {
                k: v[spec.matrices.used] if isinstance(v, np.ndarray) else v
                for k, v in study._arguments.items()
            }
            study._design, study._arguments = _with_columns(
                recipe.frame.copy(), given, recipe.frame
            )
        return study

    def _model_of(self, design: pd.DataFrame) -> Specification:
        spec = self._truth.spec
        recipe = spec.require_recipe("A study")
        parts = recipe.inputs().outside, self._arguments, spec.response.labels
        ordered = designs.with_levels_of(spec, design)
        return designs.planned_model(recipe.request.formula, ordered, *parts)

    def _on(self, design: pd.DataFrame | None) -> dict[str, Any]:
        """Return the arguments for simulating a design; none for the truth's own."""
        if design is self._design and self._spec is self._truth.spec:
            return {}
        return {"data": design, **{role: self._arguments[role] for role in ARGUMENTS}}

    @computing()
    def simulate(self, n: int = 1, seed: Any = None) -> pd.DataFrame:
        """Draw responses for the design, each with new random effects.

        Parameters
        ----------
        n : int
            The number of responses.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            A column for each response, as from `GLMMResults.simulate`.

        Examples
        --------
        >>> design = pd.DataFrame({"plot": np.arange(30) // 3})
        >>> study = glmmx.Study("y ~ (1 | plot)", design, [1.0], {"plot": 0.5}, family="poisson")
        >>> data = design.assign(y=study.simulate(seed=1)[0])
        """
        return responses.simulate(self._truth, n, seed, False, **self._on(self._design))

    @computing()
    def power(
        self,
        test: str | Sequence[str] | Callable[[GLMMResults], Any] | None = None,
        n: int = 1000,
        seed: Any = None,
        *,
        alpha: float = 0.05,
        along: str | Callable[[int], Any] | None = None,
        sizes: Sequence[int] | None = None,
        ddf: str | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> "Power":
        """Estimate power: simulate the study many times, fit each, and count significant tests.

        Parameters
        ----------
        test : str, list of str or callable, optional
            Terms, tested as in ``anova``, or single coefficients; by default every term. Or a
            function from a result to a p-value, a test, or a table or dict of p-values.
        n : int
            Simulated studies for each size. One that fails counts as not significant.
        seed : int or Generator, optional
            One seed gives the same numbers with any number of workers.
        alpha : float
            The level of the tests.
        along : str or callable, optional
            The column whose number of levels is the size, such as ``"subject"``. Levels are left
            out or copied, with the groups nested in them, so that the arms keep their shares. Or a
            function from a size to a design.
        sizes : list of int, optional
            The sizes of a power curve.
        ddf : str, optional
            As in `GLMMResults.anova`.
        n_jobs, progress
            As in `GLMMResults.bootstrap`.
        **options
            Arguments of `GLMM.fit`; by default those of any pilot.

        Returns
        -------
        Power
            With ``table`` and ``plot()``.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> pilot = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> study = glmmx.Study.from_result(pilot, params={"Days": 4})
        >>> curve = study.power("Days", 20, seed=1, along="Subject", sizes=[10, 40], progress=False)
        >>> curve.table.index.tolist()
        [('Days', 10), ('Days', 40)]
        """
        known = inspect.signature(resolve_settings).parameters.keys() - {"spec"}
        refuse_unknown(options.keys() - known, self.power, {"nsim": "Write n."})
        if callable(test) and ddf is not None:
            raise ModelError("Pass ddf inside the function that is the test.")
        names = [test] if isinstance(test, str) else test
        tests = power.Own(names, _as_result) if callable(names) else power.Wald(names, ddf)
        seed, alpha, tables = root_seed(seed), check_alpha(alpha), {}
        for size, design in self._designs(along, sizes).items():
            spec = self._spec if design is self._design else self._model_of(design)
            settings = (
                self._settings
                if self._settings and not options
                else resolve_settings(spec, **options)
            )
            with quietly():
                draws = responses.draws(self._truth, n, seed, False, **(new := self._on(design)))
            if new:
                designs.warn_if_recoded(self._truth.spec, spec, design)
            values = draws.to_numpy().T[:, spec.matrices.used if new else slice(None)]
            title = "Power" if size is None else f"Power at {size}"
            running = {"n_jobs": n_jobs, "progress": progress, "title": title}
            tables[size] = power.simulated_power(spec, settings, values, tests, alpha, **running)
        name = along if isinstance(along, str) else "size"
        return Power(tables, name, n, alpha, seed)

    def _designs(self, along: Any, sizes: Any) -> dict[int | None, Any]:
        if along is None and sizes is None:
            return {None: self._design}
        if along is None or sizes is None:
            raise ModelError("A curve needs both, as in along='subject', sizes=[20, 40, 60].")
        sizes = np.ravel(sizes).tolist()
        if not (sizes and all(isinstance(each, Integral) and int(each) > 0 for each in sizes)):
            raise ModelError(f"sizes must be a list of positive whole numbers, not {sizes!r}.")
        arguments.check_free_of_rows(self._arguments)
        if callable(along):
            return {size: designs.as_design(along(size)) for size in sizes}
        if self._design is None:
            raise ModelError("To resize a study of several traits, give from_result the data.")
        return {size: designs.resized(self._spec, self._design, along, size) for size in sizes}

    @computing()
    def __repr__(self) -> str:
        true, spec = self._truth, self._spec
        sizes = [
            f"{spec.n_rows:,} rows",
            *(f"{len(t.grouping.levels):,} levels of {t.name}" for t in spec.terms),
        ]
        rows = Components(true).at(np.concatenate([true.fit.theta, true.fit.extra]))
        values = pd.concat(
            [
                coefficients.params(true.of_part("both")),
                pd.Series({e.name: e.value for e in rows}, dtype=float),
            ]
        )
        head = f"Study of {spec.formula}: {spec.family.title}, {', '.join(sizes)}"
        return f"{head}\n{values.to_string(float_format='{:.5g}'.format, max_rows=60)}"


class Power:
    """Power from simulated studies, as `Study.power` returns it.

    Attributes
    ----------
    seed : int
        Repeats the run.
    """

    def __init__(
        self, tables: Mapping[int | None, pd.DataFrame], along: str, n: int, alpha: float, seed: int
    ) -> None:
        self.seed, self._table = seed, tables.get(None)
        if self._table is None:
            table = pd.concat(tables, names=[along]).swaplevel()
            self._table = table.iloc[
                np.argsort(table.index.get_level_values(0).factorize()[0], kind="stable")
            ]
        self._note = (
            f"The share of {n:,} simulated studies with p < {alpha:g}, and its 95% Monte Carlo "
            "interval (Clopper–Pearson). Failed studies count as not significant."
        )

    @property
    def table(self) -> pd.DataFrame:
        """``power lower upper n_failed n_singular nobs``, by test and by any size."""
        return noted(self._table, [self._note])

    def plot(self, *, target: float | None = 0.8, ax: Any = None) -> Any:
        """Plot the power of each test, over the sizes if there are several.

        Parameters
        ----------
        target : float, optional
            The power at which a line is drawn.
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> design = {"plot": np.arange(30) // 3, "dose": [0, 1, 2] * 10}
        >>> variances = {"plot": 1, "Residual": 1}
        >>> study = glmmx.Study("y ~ dose + (1 | plot)", design, [0, 0.5], variances)
        >>> figure = study.power(n=20, along="plot", sizes=[5, 20], progress=False).plot()
        """
        return curves.power(self.table, target, ax)

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str | None:
        return self.table._repr_html_()


def _as_result(fitted: Fitted) -> GLMMResults:
    return GLMMResults(GLMM._from_specification(fitted.spec), fitted)


def _beyond_wrapper(eval_env: Any) -> Any:
    """Count the call that `computing` adds."""
    return eval_env + 1 if isinstance(eval_env, int) else eval_env


def _with_columns(
    design: pd.DataFrame, given: Mapping[str, Any], data: Any
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Make columns of the arguments that are arrays, so that they stay with their rows."""
    arrays = {role: given[role] for role in ARGUMENTS if np.ndim(given.get(role, 0)) > 0}
    columns = {
        f"({role})": Table(data).align(each, role).to_numpy() for role, each in arrays.items()
    }
    return design.assign(**columns), {**given, **dict(zip(arrays, columns, strict=True))}
