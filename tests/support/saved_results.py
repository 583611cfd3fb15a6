"""What a saved result is asked, when it is written and whenever it is opened."""

from functools import partial

import numpy as np
import pandas as pd
import patsy
from scipy import special
from statsmodels.genmod.families import varfuncs

import breeding
import dense_terms
import further_families
import glmmx
import zoo

NEW = {"x": [0.3], "env": ["wet"], "g": ["g03"], "h": [2], "animal": [5], "arm": ["b"]}
NEW["visit"] = ["mid"]


def answers(result):
    prediction = (
        result.get_prediction(NEW)
        if result.model.formula
        else result.get_prediction([1, 0.3], False)
    )
    values = {
        "params": result.params,
        "bse": result.bse,
        "varcomp": result.varcomp["estimate"],
        "predicted": prediction.predicted_mean.ravel(),
        "se": prediction.se_mean.ravel(),
        "pvalue": [result.t_test([0, 1] + [0] * (len(result.params) - 2)).pvalue],
    }
    return {name: [float(each) for each in numbers] for name, numbers in values.items()}


def labelled():
    """Fits whose labels and outside values are of the kinds that libraries pickle differently."""
    data = zoo.frame()[:72]
    number, rows = data["g"].str[1:].astype(int).to_numpy(), np.arange(72)
    data.index = pd.date_range("2020-03-28", periods=72, freq="60min", tz="Europe/Paris")
    data["year"] = pd.period_range("2001", periods=6, freq="Y")[number]
    data["hour"] = pd.period_range("2001-01-01 00:00", periods=3, freq=pd.offsets.Hour())[rows % 3]
    data["start"] = pd.date_range("2020-10-24", periods=6, tz="America/New_York")[number]
    data["band"] = pd.qcut(data["y"], 3)
    data["code"] = pd.array(data["g"], dtype="string")
    outside = {"d": data, "coding": patsy.Treatment("mid"), "expit": special.expit}
    outside |= {"since": pd.Timestamp("2020-10-26", tz="UTC"), "unit": np.float32(2)}
    formulas = {
        "periods": "y ~ x + C(hour) + (1|year)",
        "zones": "y ~ x + I(start > since) + (1|start)",
        "intervals": "band ~ x + (1|code)",
        "contrast": "y ~ C(env, coding) + expit(x / unit - d.x.mean()) + (1|g)",
    }
    for name, formula in formulas.items():
        family = "ordinal" if name == "intervals" else "gaussian"
        yield name, (data, partial(glmmx.glmm, formula, data, family=family, eval_env=outside))


def labelled_answers(result, data):
    """The numbers, and the labels as text. New data are matched with the labels."""
    (effects,) = result.random_effects.values()
    numbers = [result.params, result.bse, effects, result.predict(data[::9])]
    labels = [*effects.index, *result.fittedvalues.index[::24]]
    return {
        "numbers": np.concatenate(list(map(np.ravel, numbers))).tolist(),
        "labels": list(map(str, labels)),
    }


def further():
    """Fits with structured terms, several traits, a zero part, or a further family or method."""
    results = {name: dense_terms.fitted(name, name == "fa") for name in ("fa", "rr", "toep", "ar1")}
    kinds = "zinb nbinom1_hurdle gamma_hurdle beta_binomial student_t tweedie multinomial"
    results |= {name: further_families.fitted(name) for name in kinds.split()}
    results["held_power"] = further_families.model("tweedie", family_params={"power": 1.4}).fit()
    formula = "cbind(c, d) ~ x + (1 | id) + (1 | dam)"
    options = {
        "known_variance": {"id+dam": breeding.G},
        "keep_unknown": ["dam"],
        **breeding.MATERNAL,
    }
    results["maternal"] = glmmx.glmm(formula, breeding.frame(), **options).fit()
    data, formula = zoo.frame(), "y ~ x + (1 | g)"
    power = {"scale_formula": "~ env", "re_ratio": {"g": "power"}}
    results["power"] = glmmx.glmm(formula, data, **power).fit()
    signed = {"re_scale": {"g": "~ env"}, "signed": ["g"], "correlation": glmmx.AR1(groups="g")}
    members = {"g": pd.get_dummies(data["g"]).astype(float)}
    results["signed_arrays"] = glmmx.GLMM(
        data["y"], data[["x"]], members, data=data, **signed
    ).fit()
    results["supplemented"] = glmmx.glmm(formula, data).fit(information="supplemented")
    model = glmmx.glmm("grade ~ x + (1 | g)", data, family="ordinal")
    results["thresholds"] = model.fit(method="schall")
    quasi = {"family": varfuncs.Power(1.5), "link": "log"}
    results["quasi"] = glmmx.glmm("wild ~ x + (1 | g)", data, **quasi).fit()
    model = glmmx.glmm("wild ~ x + (1 | g/h)", data, family="poisson")
    results["nested"] = model.fit(method="agq", n_points=5)
    formula = "y ~ env + ordered(time) + ns(x, 2) + (1 | g)"
    results["contrasts"] = glmmx.glmm(formula, data, contrasts="sum").fit()
    results["iterative"] = glmmx.glmm("y ~ x + (1 | g) + (1 | h)", data).fit(solver="iterative")
    return results


def further_answers(result):
    prediction = result.get_prediction()
    values = (result.coef_table(part="both")[["coef", "se"]], result.varcomp["estimate"])
    values += (prediction.predicted_mean[:3], prediction.se_mean[:3])
    return np.concatenate(list(map(np.ravel, values))).tolist()
