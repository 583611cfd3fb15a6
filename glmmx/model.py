"""The statsmodels pair. Each makes the other: a model by `fit`, and results by `load`."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from glmmx import _habits
from glmmx._guards import refuse_unknown
from glmmx.analysis import saving
from glmmx.analysis.fitting import fit_model
from glmmx.analysis.notes import warn_about
from glmmx.analysis.resampling import many
from glmmx.analysis.starts import resolve_start
from glmmx.covariance import Correlation
from glmmx.exceptions import ModelError
from glmmx.formula.data.table import select_rows
from glmmx.formula.expressions.scope import resolve_namespace
from glmmx.formula.grammar.editing import edited
from glmmx.results.diagnostics import Diagnostics
from glmmx.results.fixed_effects import FixedEffects
from glmmx.results.overview import Overview
from glmmx.results.plots import Plots
from glmmx.results.random_effects import RandomEffects
from glmmx.results.simulation import Simulation
from glmmx.results.tests import Hypotheses
from glmmx.results.variances import Variances
from glmmx.specification import Specification, arguments, resolve_settings

_MODEL_OPTIONS = (*arguments.OF_FAMILY, *arguments.OF_ROWS, *arguments.OF_OPTIONS)


def glmm(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    link: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    missing: str = "drop",
    scale_formula: str | None = None,
    re_scale: Mapping[str, str] | None = None,
    re_ratio: Mapping[str, str] | None = None,
    relmat: Mapping[str, Any] | None = None,
    known_variance: Mapping[str, Any] | None = None,
    correlation: Correlation | None = None,
    correlated: Sequence[Sequence[str]] | None = None,
    keep_unknown: Sequence[str] | None = None,
    eval_env: int | Mapping[str, Any] = 0,
    zero_inflation: str | None = None,
    hurdle: str | None = None,
    family_params: Mapping[str, float] | None = None,
    signed: Sequence[str] | None = None,
    contrasts: str | Mapping[str, str] | None = None,
    **unknown: Any,
) -> "GLMM":
    """Make a linear or generalised linear mixed model from a formula.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + (x | group)"``. It is Python code: take none from strangers. A bar may
        have a structure, as in ``fa(0 + site | line, d=2)``, and a Gaussian response several
        traits, as in ``cbind(milk, fat)``.
    data : DataFrame or mapping
        A pandas or polars frame, or a dict of arrays. It is never changed.
    family : str, statsmodels family, or variance function
        For measurements, ``"gaussian"``, ``"student_t"``, ``"gamma"``, ``"exponential"``,
        ``"inverse_gaussian"`` or ``"tweedie"``. For counts, ``"poisson"``, ``"negative_binomial"``,
        ``"nbinom1"``, ``"truncated_poisson"`` or ``"truncated_negative_binomial"``. For
        proportions, ``"binomial"``, ``"beta_binomial"`` or ``"beta"``. For categories,
        ``"ordinal"`` or ``"multinomial"``. A statsmodels family keeps its alpha or its power. A
        function of the mean, such as a statsmodels ``VarianceFunction``, gives a quasi-likelihood.
    link : str, float or statsmodels link, optional
        ``"identity"``, ``"log"``, ``"logit"``, ``"probit"``, ``"cloglog"``, ``"inverse"``,
        ``"sqrt"``, ``"inverse_squared"``, or the exponent of a power link. Any statsmodels
        ``Link`` object works too, your own included.
    weights : str or array_like, optional
        In a continuous family, precisions. In a discrete one, numbers of records: the counts of a
        frequency table, or the trials of a proportion.
    offset, exposure : str or array_like, optional
        The offset and the log of the exposure are added to the linear predictor. An exposure
        needs the log or the cloglog link.
    missing : {"drop", "raise"}
        What to do with a row in which a value that the model uses is missing.
    scale_formula : str, optional
        A log-linear model of the residual variance or dispersion, such as ``"~ env"``. With
        ``"~ log(fitted)"`` it is a power of the fitted mean, unless a column has that name.
    re_scale : dict of str to str, optional
        By group, a log-linear model of its variance. Each level keeps one standardised effect,
        which is scaled row by row.
    re_ratio : dict of str to str, optional
        The same for the ratio of a group's variance to the residual variance. With ``"power"``
        in place of a formula, its SD is proportional to an estimated power of the residual SD.
    relmat : dict of str to Pedigree, InverseRelationship or DataFrame, optional
        By group, the known relationships between its levels. For an interaction such as
        ``"line:site"``, they may be those of its first factor.
    known_variance : dict, optional
        By group, or for ``"Residual"``, a variance or a covariance matrix to hold fixed.
    correlation : structure, optional
        The covariance of the residuals: `Unstructured`, `CompoundSymmetry`, `Toeplitz`,
        `Antedependence`, `AR1`, `CAR1`, `ARMA`, `Spatial`, `AR1xAR1` or `KnownCovariance`.
    correlated : list of tuple of str, optional
        Groups on one set of levels whose effects covary, such as ``[("animal", "dam")]``. Their
        joint term is called ``"animal+dam"``.
    keep_unknown : list of str, optional
        Columns of groups, such as ``["dam"]``. A row in which one is missing, or has a pedigree's
        mark for an unknown parent such as 0, is kept, and gets no effect of that group.
    eval_env : int, mapping or patsy.EvalEnvironment
        Where to find names in the formula that are not columns: this many calls up, or here.
    zero_inflation : str, optional
        A formula such as ``"~ x + (1 | g)"``, for the logit of the probability of an extra zero.
        Its groups are called ``zero(g)``. Its only offsets are its own ``offset()`` terms.
    hurdle : str, optional
        The same for the probability of any zero. The other responses follow the count family
        without its zeros, or a family of positive numbers.
    family_params : dict, optional
        A value at which to hold the family's ``"alpha"``, ``"df"`` or ``"power"``. By default it
        is estimated.
    signed : list of str, optional
        Groups in ``re_scale`` or ``re_ratio`` whose multiplier may be negative in some strata, so
        that their effects are reversed there. By default such a stratum gets no variance.
    contrasts : str or dict of str to str, optional
        The coding of all factors that name none, or by column: ``"treatment"`` (the default),
        ``"sum"``, ``"helmert"``, ``"poly"`` or ``"sdif"``. It also holds within the bars.

    Returns
    -------
    GLMM

    Examples
    --------
    >>> import glmmx
    >>> data = glmmx.datasets.load("sleepstudy")
    >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", data).fit()
    >>> round(float(result.params["Days"]), 3)
    10.467
    """
    check_options(unknown, glmm)
    given = {name: value for name, value in locals().items() if name in _MODEL_OPTIONS}
    spec = arguments.of_formula(formula, data, resolve_namespace(eval_env), given)
    return GLMM._from_specification(spec, data)


class GLMM(LikelihoodModel):
    """A linear or generalised linear mixed model.

    Most models are made from a formula, by `glmm`. This constructor takes arrays, for designs
    that no formula can write.

    Parameters
    ----------
    endog : array_like
        The response; for a binomial, also two columns of successes and failures.
    exog : array_like or sparse matrix, optional
        The columns of the fixed effects, with their constant. By default a constant alone.
    random : matrix, list of matrices or dict of str to matrix, optional
        Each is a block of Z, sparse or dense, whose columns are independent effects with one
        variance. A row may have any number of entries.
    family, link, weights, offset, exposure, missing, relmat, known_variance, family_params
        As in `glmm`.
    data : DataFrame or mapping, optional
        The columns that the following arguments name, with a row for each of ``endog``.
    scale_formula, re_scale, re_ratio, signed, correlation
        As in `glmm`. The keys are the names of the blocks of ``random``.
    """

    _source: Any = None  # the user's own data, for `update` alone

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        random: Any = None,
        *,
        family: Any = "gaussian",
        link: Any = None,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        relmat: Mapping[str, Any] | None = None,
        known_variance: Mapping[str, Any] | None = None,
        family_params: Mapping[str, float] | None = None,
        data: Any = None,
        scale_formula: str | None = None,
        re_scale: Mapping[str, str] | None = None,
        re_ratio: Mapping[str, str] | None = None,
        signed: Sequence[str] | None = None,
        correlation: Correlation | None = None,
        **unknown: Any,
    ) -> None:
        check_options(unknown, GLMM.__init__)
        given = {name: value for name, value in locals().items() if name in _MODEL_OPTIONS}
        self._spec = arguments.of_arrays((endog, exog, random), data, resolve_namespace(0), given)

    @classmethod
    def _from_specification(cls, spec: Specification, data: Any = None) -> "GLMM":
        model = cls.__new__(cls)
        model._spec, model._source = spec, data
        return model

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, drop_cols: Any = None, **options: Any
    ) -> "GLMM":
        """Make a model from a formula.

        Parameters
        ----------
        formula, data, **options
            As in `glmm`.
        subset : array_like, optional
            Selects rows, as ``data.loc[subset]`` does.
        drop_cols : None
            Not supported: leave the terms out of the formula.

        Returns
        -------
        GLMM

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> formula = "Reaction ~ Days + (1 | Subject)"
        >>> glmmx.GLMM.from_formula(formula, sleep, subset=sleep["Days"] >= 2).fit().nobs
        144
        """
        if drop_cols is not None:
            raise ModelError("drop_cols is not supported: leave the terms out of the formula.")
        options["eval_env"] = resolve_namespace(options.get("eval_env", 0))
        options, data = arguments.on_subset(options, data, subset), select_rows(data, subset)
        return cls._from_specification(glmm(formula, data, **options)._spec, data)

    def update(self, formula: str | None = None, data: Any = None, **options: Any) -> "GLMM":
        """Return a new model with another formula, other data or other options.

        Parameters
        ----------
        formula : str, optional
            A dot stands for that side of the present formula, as in ``". ~ . + x"``,
            ``"~ . - (1 | item)"`` or ``"log(.) ~ ."``.
        data : DataFrame or mapping, optional
            By default the frame that the model was made from, as it is now. A model that was
            loaded, or that belongs to a refit, does not have one.
        **options
            Arguments of `glmm` to replace; None takes one away. A new family gets its own link.

        Returns
        -------
        GLMM

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> model = glmmx.glmm("Reaction ~ Days + (1 | Subject)", sleep)
        >>> model.update(". ~ . - (1 | Subject) + (Days | Subject)").formula
        'Reaction ~ Days + (Days | Subject)'
        """
        recipe, kept = self._spec.require_recipe("update"), arguments.arguments_of(self._spec)
        if data is None and self._source is None:
            raise ModelError("This model does not hold the frame that it came from: pass data=.")
        data = self._source if data is None else data
        if data is not self._source or not recipe.was_trained_on(data):
            arguments.check_free_of_rows(kept, but=options)
        if "family" in options:
            kept |= {"link": None, "family_params": None}
        caller = resolve_namespace(options.pop("eval_env", 0))
        kept["eval_env"] = {**caller, **recipe.inputs().outside}  # old terms keep their meaning
        text = (
            recipe.request.formula if formula is None else edited(recipe.request.formula, formula)
        )
        return self._from_specification(glmm(text, data, **kept | options)._spec, data)

    def fit(
        self,
        start_params: Any = None,
        method: str | None = None,
        *,
        reml: bool | None = None,
        algorithm: str = "ai",
        scale: float | str | None = None,
        n_points: int | None = None,
        n_chains: int | None = None,
        schedule: str = "saem",
        seed: int | None = None,
        progress: bool = True,
        information: str = "observed",
        accelerate: bool = False,
        maxiter: int | None = None,
        tol: float | None = None,
        disp: bool = False,
        solver: str = "auto",
        **unknown: Any,
    ) -> "GLMMResults":
        """Estimate the parameters.

        Parameters
        ----------
        start_params : array_like, dict or Series, optional
            The fixed effects; or a dict with those under ``"params"``, and any of the labels of
            ``varcomp`` with their values, so ``result.varcomp["estimate"]`` is a start. A group's
            name takes a variance, one for each effect, or a covariance matrix; or, like
            ``"Residual"``, a list with one for each stratum, in the order of ``varcomp``. These
            variances are also MINQUE's prior values. A zero part's key is ``"zero_params"``.
        method : str, optional
            ``"laplace"`` (the default), ``"agq"``, ``"saem"``, or one of the linearisations
            ``"schall"`` (also ``"pql"``, ``"conditional"``), ``"marginal"``, ``"gar"`` and
            ``"mql"``. For a Gaussian response with the identity link, all give the exact fit.
        reml : bool, optional
            By default true for linear and linearised fits. The others are maximum likelihood.
        algorithm : str
            How a linear or working model is solved: ``"ai"``, ``"newton"``, ``"fisher"``, ``"em"``,
            ``"scaled-em"``, ``"px-em"``, ``"henderson"`` or ``"harville"``, which all reach the
            same estimates; or the non-iterative estimators ``"minque"`` and ``"anova"``.
        scale : float or "estimate", optional
            A known residual variance or dispersion. By default it is 1 for the families that have
            none, and estimated for the others.
        n_points : int, optional
            Quadrature nodes for each effect; by default 25, 11 or 7 for one, two or three effects.
        n_chains : int, optional
            For SAEM, the Markov chains that run side by side; by default fewer for more data.
        schedule : {"saem", "mcem", "sem"}
            For SAEM: stochastic approximation, plain Monte Carlo EM, or stochastic EM.
        seed : int, optional
            The seed of the random numbers of SAEM and of the iterative solver; by default 0.
        progress : bool
            Show a progress bar for SAEM, and for any other fit once it has taken five seconds.
        information : {"observed", "expected", "average", "supplemented"}
            The source of the variance components' standard errors in a linear or working model.
            The last is supplemented EM, which also gives ``missing_information``.
        accelerate : bool
            Apply Aitken's extrapolation to EM and its relatives.
        maxiter : int, optional
            The limit on iterations.
        tol : float, optional
            The gain in log-likelihood that is not worth another step. For SAEM, the Monte Carlo
            error to reach, as a share of each standard error; by default 0.02.
        disp : bool
            Print how the iteration ended.
        solver : {"auto", "direct", "iterative"}
            The direct solver is exact. The iterative one is for huge crossed factors and pedigrees,
            and leaves a Monte Carlo error, which the result reports. By default it is used only
            where the direct one would take many times as long.

        Returns
        -------
        GLMMResults

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> model = glmmx.glmm("Reaction ~ Days + (1 | Subject)", sleep)
        >>> model.fit(reml=False).params.round(1).to_dict()
        {'Intercept': 251.4, 'Days': 10.5}
        """
        check_options(unknown, GLMM.fit)
        spec = self._spec
        settings = resolve_settings(
            spec,
            method=method,
            reml=reml,
            algorithm=algorithm,
            scale=scale,
            n_points=n_points,
            n_chains=n_chains,
            schedule=schedule,
            seed=seed,
            information=information,
            accelerate=accelerate,
            maxiter=maxiter,
            tol=tol,
            solver=solver,
        )
        start = replace(resolve_start(spec, settings, start_params), progress=progress)
        fitted = fit_model(spec, settings, start)
        result = GLMMResults(self, fitted)
        if disp:
            outcome = fitted.fit.trouble or "converged"
            print(f"After {result.n_iter} iterations: {outcome}. Log-likelihood: {result.llf:.6f}")
        warn_about(fitted)
        return result

    def fit_many(
        self,
        responses: Any,
        *,
        ddf: str | None = None,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> pd.DataFrame:
        """Fit many responses on this model's design, which is analysed once.

        Parameters
        ----------
        responses : DataFrame, dict or matrix
            A column for each response, as `GLMMResults.refit` takes it. Each is fitted to its own
            rows: those in which it and the predictors have values.
        ddf, alpha
            As in `GLMMResults.coef_table`.
        n_jobs, progress
            As in `GLMMResults.bootstrap`.
        **options
            Arguments of `fit`, other than ``start_params`` and ``disp``.

        Returns
        -------
        DataFrame
            A row for each parameter of each response: ``response kind term estimate se df
            statistic pvalue lower upper llf converged singular note nobs``. A response that cannot
            be fitted gives a warning, and one row with the reason in ``note``.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> model = glmmx.glmm("Reaction ~ Days + (1 | Subject)", sleep)
        >>> responses = {"ms": sleep["Reaction"], "speed": 1000 / sleep["Reaction"]}
        >>> table = model.fit_many(responses, progress=False)
        >>> table.loc[table["term"] == "Days", "estimate"].round(2).tolist()
        [10.47, -0.11]
        """
        known = set(inspect.signature(resolve_settings).parameters) - {"spec"}
        check_options({name: None for name in options if name not in known}, resolve_settings)
        settings = resolve_settings(self._spec, **options)
        return many.fit_many(
            self._spec, responses, settings, ddf, alpha, n_jobs=n_jobs, progress=progress
        )

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model made from arrays."""
        return self._spec.formula

    @property
    def endog(self) -> Any:
        """The response in the rows used."""
        return self._spec.problem.y.copy()

    @property
    def exog(self) -> Any:
        """The columns of the reported fixed effects; sparse if a term is very wide."""
        spec = self._spec
        return spec.matrices.fixed.values[:, np.unique(spec.shown // spec.stacking.copies)]

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._spec.response.name

    @property
    def exog_names(self) -> list[str]:
        """The names of the fixed effects."""
        return list(self._spec.names)

    @property
    def data(self) -> SimpleNamespace:
        """The labels that statsmodels' tools look for."""
        names = dict.fromkeys(("xnames", "param_names", "cov_names"), self.exog_names)
        return SimpleNamespace(ynames=self.endog_names, row_labels=self._spec.row_labels, **names)

    def initialize(self) -> None:
        """Do nothing: a model is complete once it is made."""

    def loglike(self, params: Any) -> NoReturn:
        """Not available, as the likelihood also depends on the variances; see ``result.llf``."""
        _use_instead("loglike", "fit().llf, with known_variance and offset to hold parameters")

    def score(self, params: Any) -> NoReturn:
        """Not available; see `GLMMResults.compare_lm_test`."""
        _use_instead("score", "fit().compare_lm_test(restricted) for the score test")

    def hessian(self, params: Any) -> NoReturn:
        """Not available; see `GLMMResults.cov_params`."""
        _use_instead("hessian", "fit().cov_params() and fit().varcomp")

    def information(self, params: Any) -> NoReturn:
        """Not available; see `GLMMResults.cov_params`."""
        _use_instead("information", "fit().cov_params() and fit().varcomp")

    def predict(self, params: Any = None, exog: Any = None, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available; see `GLMMResults.predict`."""
        raise NotImplementedError("A model must be fitted first. Use fit().predict(data).")

    if not TYPE_CHECKING:  # or every misspelling would pass the type check

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or hasattr(type(self), name):  # its own error is the news
                return object.__getattribute__(self, name)
            hint = f" Its fit has: write model.fit().{name}." * hasattr(GLMMResults, name)
            raise AttributeError(f"A model has no {name!r}.{hint}", name=name, obj=self)

    def __getstate__(self) -> bytes:
        return saving.dumps(self._spec)

    def __setstate__(self, saved: bytes) -> None:
        self._spec = saving.loads(saved)

    def __copy__(self) -> "GLMM":
        return self._from_specification(self._spec, self._source)  # which never changes

    def __deepcopy__(self, memo: Any) -> "GLMM":
        return self.__copy__()

    def __repr__(self) -> str:
        spec = self._spec
        what = f"{spec.family.title} ({spec.family.link.name}), {spec.n_rows} rows"
        return f"<GLMM {spec.formula or spec.response.name}: {what}>"


class GLMMResults(
    Overview, FixedEffects, Variances, RandomEffects, Hypotheses, Diagnostics, Plots, Simulation
):
    """A fitted mixed model, as `GLMM.fit` returns it.

    Attributes cannot be changed, and the costly ones are worked out when first asked for.

    ``summary()`` is the place to start; the API reference lists all else by task.
    """

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the result, with the data that it uses, so that `load` can read it.

        Parameters
        ----------
        fname : path or binary file
            A path is written atomically.
        remove_data : bool
            Not available, since tests and predictions need the data.

        Returns
        -------
        None

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> import io
        >>> result.save(file := io.BytesIO())
        >>> len(file.getvalue()) > 0
        True
        """
        if remove_data:
            self.remove_data()
        saving.write_file(fname, saving.dumps(self._fitted, private=True))

    @classmethod
    def load(cls, fname: Any) -> "GLMMResults":
        """Read what `save` wrote. Its formula is code, and is run: load no stranger's file.

        Parameters
        ----------
        fname : path or binary file
            A file from this release or any earlier one.

        Returns
        -------
        GLMMResults

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> import io
        >>> result.save(file := io.BytesIO())
        >>> glmmx.GLMMResults.load(io.BytesIO(file.getvalue())).nobs
        180
        """
        fitted = saving.load_fit(saving.read_file(fname))
        return cls(GLMM._from_specification(fitted.spec), fitted)

    def __getstate__(self) -> bytes:
        return saving.dumps(self._fitted)

    def __setstate__(self, saved: bytes) -> None:
        fitted = saving.load_fit(saved)
        GLMMResults.__init__(self, GLMM._from_specification(fitted.spec), fitted)


def _use_instead(method: str, instead: str) -> NoReturn:
    raise NotImplementedError(
        f"GLMM.{method}(params) is not available, because params holds the fixed effects only. "
        f"Use {instead}."
    )


def check_options(unknown: Iterable[str], function: Callable[..., Any]) -> None:
    """Refuse unknown options, and say if they belong to the other of `glmm` and `GLMM.fit`."""
    elsewhere = {
        name: f"It is an argument of {other.__name__}()."
        for other in (glmm, GLMM.fit)
        for name in (inspect.signature(other).parameters if unknown else ())
    }
    refuse_unknown(unknown, function, _habits.OPTIONS | elsewhere)
