"""What a saved result is asked, when it is written and whenever it is opened."""

from functools import partial

import numpy as np
import pandas as pd
import patsy
from scipy import special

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
