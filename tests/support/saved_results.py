"""What a saved result is asked, when it is written and whenever it is opened."""

NEW = {"x": [0.3], "env": ["wet"], "g": ["g03"], "h": [2], "animal": [5]}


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
