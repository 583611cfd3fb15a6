"""What to write instead of a name from R or MixedLM, where the nearest spelling would mislead."""

_IN_THE_FORMULA = "Write random terms in the formula, as in y ~ x + (1 | group)."
_SERIES = "For serial correlation, pass correlation=glmmx.AR1(time, groups)."
UNSTRUCTURED = (
    "For a free covariance between visits that have one row each, leave the random term out and "
    "pass correlation=glmmx.Unstructured('visit', groups='id')."
)
_SPLINES = "For a spline with fixed degrees of freedom, use ns(x, df=4) or bs(x, df=4)."

OPTIONS = {
    **dict.fromkeys(("groups", "random", "re_formula", "vc_formula", "exog_re"), _IN_THE_FORMULA),
    "REML": "Write fit(reml=...).",
    "nAGQ": "Write fit(method='agq', n_points=...).",
    "subset": "Select the rows first, as in data[data['age'] > 2].",
    **dict.fromkeys(("ziformula", "exog_infl"), "Write zero_inflation='~ x', or hurdle='~ x'."),
    **dict.fromkeys(("df", "power", "var_power"), "Write family_params={'df': 4}, or its like."),
    "dispformula": "Write scale_formula.",
    "freq_weights": "Write weights for counts and categories; otherwise repeat the rows.",
}

FAMILIES = {
    **{
        f"quasi{name}": f"Use family={name!r} with fit(method='pql', scale='estimate')."
        for name in ("poisson", "binomial")
    },
    **dict.fromkeys(("nb", "nbinom", "nbinom2", "negbin"), "Write 'negative_binomial'."),
    "betabinomial": "Write 'beta_binomial'.",
    "beta_family": "Write 'beta'.",
    "truncated_nbinom2": "Write 'truncated_negative_binomial'.",
    "truncated_nbinom1": "With zeros, use family='nbinom1' and hurdle='~ 1'.",
    **dict.fromkeys(("t", "t_family", "student"), "Write 'student_t'."),
    **dict.fromkeys(("categorical", "mnlogit", "multinom"), "Write 'multinomial'."),
    **dict.fromkeys(("zip", "zinb"), "Name the count family, and add zero_inflation='~ 1'."),
    "zigamma": "Write family='gamma', link='log', hurdle='~ 1'.",
    **dict.fromkeys(("logistic", "bernoulli"), "Write 'binomial'."),
    "quasi": "Pass the variance function as the family, such as sm.families.varfuncs.Power(1.5).",
    "normal": "Write 'gaussian'.",
}

FUNCTIONS = {
    "ar1": f"A structured term holds a bar, as in ar1(0 + C(time) | group). {_SERIES}",
    "corAR1": _SERIES,
    **dict.fromkeys(("s", "rcs"), _SPLINES),
    **dict.fromkeys(("as.numeric", "as.integer"), "Write x.astype(float)."),
    "Error": _IN_THE_FORMULA,
    **{
        name: f"A structured term holds a bar, as in {name}(0 + a | group)."
        for name in ("diag", "homdiag", "homcs", "homtoep", "hetar1", "rr", "fa")
    },
    "us": f"A structured term holds a bar, as in us(0 + a | group). {UNSTRUCTURED}",
    "cs": "Write cs(0 + a | group); for the residuals, correlation=glmmx.CompoundSymmetry(groups).",
    "toep": "Write toep(0 + a | group); for residuals, correlation=glmmx.Toeplitz(time, groups).",
    "mm": "A membership belongs after a bar, as in (1 | mm(a, b)).",
    "ou": "For continuous time, pass correlation=glmmx.CAR1(time, groups).",
    **dict.fromkeys(("gau", "mat"), "For a spatial field, pass correlation=glmmx.Spatial([x, y])."),
    "ifelse": "Write np.where(condition, yes, no).",
    "interaction": "Write a:b.",
    "mean": "Write x.mean().",
    "sd": "Write x.std().",
}

_FIT = "Write glmmx.glmm(formula, data).fit(), with family= for a generalised model."
_PLAN = "To plan a study, make a glmmx.Study, which has simulate() and power()."

PACKAGE = {
    **dict.fromkeys(("lmer", "glmer", "lme", "lmm", "glmmTMB", "mixedlm", "MixedLM", "fit"), _FIT),
    **dict.fromkeys(("simulate", "power", "powerSim"), _PLAN),
    **{
        name: f"It is a method of a fit: write result.{name}(...)."
        for name in ("emmeans", "emtrends", "predict", "summary", "drop1", "ranova", "icc", "r2")
    },
    "anova": "Write result.anova() for the terms of a fit, or glmmx.compare_models(a, b).",
    "update": "Write model.update('. ~ . + x').",
    **dict.fromkeys(("tab_model", "modelsummary", "stargazer"), "Write glmmx.summary_col(a, b)."),
}

RESULTS = {
    **dict.fromkeys(("fixef", "coef", "coefs"), "Use params, or coef_table()."),
    "ranef": "Use random_effects.",
    "VarCorr": "Use varcomp, or cov_re.",
    "vcov": "Use cov_params().",
    "confint": "Use conf_int().",
    "logLik": "Use llf.",
    "residuals": "Use resid.",
    "fitted": "Use fittedvalues.",
    "update": "Write result.model.update(...).fit().",
    "fit": "This is already a fit. To change it, write result.model.update(...).fit().",
    "plot": "Use plot_diagnostics(), plot_effect() or plot_coefficients().",
}

PREDICTIONS = {
    "newdata": "Pass the new rows first, as in predict(new), or as data=new.",
    "type": "Write which='mean' for type='response', which is the default; or which='linear'.",
    **dict.fromkeys(
        ("re_form", "re.form", "include_re", "level"), "Write re=False, or a list of groups."
    ),
    **dict.fromkeys(("se_fit", "se.fit", "interval"), "Use get_prediction(new).summary_frame()."),
    **dict.fromkeys(("allow_new_levels", "allow.new.levels"), "New levels are always allowed."),
}

MEANS = {
    "type": "Write which='mean' for type='response'; or which='original' to undo log(y).",
    "specs": "Pass the factors first, as in emmeans('a', by='b').",
    "adjust": "It belongs to the comparisons, as in emmeans('a').pairs(adjust='holm').",
    "level": "Write alpha=0.05 for 95% intervals.",
}

SCALES = {"response": "Write 'mean'.", "link": "Write 'linear'."}

SIMULATIONS = {"newdata": "Write data=new.", "nsim": "Write n."}
