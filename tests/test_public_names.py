"""Every public name and argument is a promise, and public_names.txt lists them all.

A line may be added there, or gain an argument at its end. A released one may not go or change.
"""

import inspect
import re
from pathlib import Path

import pytest

import glmmx
import zoo

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def instances():
    """One of each class, since some attributes belong to the instance alone."""
    result = zoo.fitted("poisson")
    smaller = glmmx.glmm(
        "count ~ env + (1|g)", zoo.frame(), family="poisson", exposure="size"
    ).fit()
    study = glmmx.Study.from_result(result)
    return [
        glmmx.AR1(),
        glmmx.CAR1("time"),
        glmmx.ARMA(p=1),
        glmmx.AR1xAR1("row", "col"),
        glmmx.Antedependence("time"),
        glmmx.CompoundSymmetry(),
        glmmx.KnownCovariance([[1.0]]),
        glmmx.Spatial(["x", "y"]),
        glmmx.Toeplitz("time"),
        glmmx.Unstructured("time"),
        glmmx.Pedigree(zoo.PEDIGREE),
        glmmx.InverseRelationship([[1.0]], ["a"]),
        result.model,
        result,
        result.emmeans("env"),
        result.get_margeff(),
        study,
        study.power(n=1, seed=0, progress=False),
        result.get_prediction(),
        result.get_influence(),
        result.bootstrap(n=1, seed=0, progress=False),
        result.overdispersion(),
        result.compare_lr_test(smaller, "bootstrap", n=1, seed=0, progress=False),
    ]


def spelled(name, member):
    """Return a name; for what can be called, with its arguments in their order and kind."""
    if not callable(member) or (inspect.isclass(member) and issubclass(member, Exception)):
        return name
    signature = inspect.signature(member)
    bare = [
        each.replace(annotation=each.empty, default=each.empty)
        for each in signature.parameters.values()
        if each.name not in ("self", "unknown")
    ]
    return name + str(inspect.Signature(bare))


def public_names(instances):
    for module in (glmmx, glmmx.datasets, glmmx.exceptions):
        for name in module.__all__:
            member = None if name == "GLMMResults" else getattr(module, name)  # made by fit
            yield spelled(f"{module.__name__}.{name}", member)
    for each in instances:
        kind = type(each)
        for name in set(dir(each)) - set(dir(tuple)):
            if not name.startswith("_"):
                yield spelled(f"{kind.__name__}.{name}", getattr(kind, name, None))


def test_names_and_arguments_are_the_promised_ones(instances):
    promised = (HERE / "public_names.txt").read_text().splitlines()
    assert sorted(set(public_names(instances))) == promised


def test_the_reference_lists_exactly_these(instances):
    text = "".join(each.read_text("utf-8") for each in (HERE.parent / "docs" / "api").iterdir())
    listed = re.findall(r"^\.\. (?:auto\w+|data):: [\w.]+\.(\w+)", text, re.MULTILINE)
    members = (name for name in dir(glmmx.GLMMResults) if not name.startswith("_"))
    assert set(listed) == {*glmmx.__all__, *members, *(type(each).__name__ for each in instances)}


def test_only_errors_and_warnings_are_in_exceptions():
    names = [name for name in vars(glmmx.exceptions) if not name.startswith("_")]
    assert sorted(names) == glmmx.exceptions.__all__


def test_every_method_explains_itself(instances):
    """People read these with ? in a notebook."""
    functions = [getattr(m, name) for m in (glmmx, glmmx.datasets) for name in m.__all__]
    for kind in map(type, instances):
        functions += [getattr(kind, n) for n in set(dir(kind)) - set(dir(tuple)) if n[0] != "_"]
    functions, lacking = [getattr(each, "__func__", each) for each in functions], []
    for function in filter(inspect.isfunction, functions):
        text = inspect.getdoc(function)
        if text.startswith(("Not available", "Do nothing")) or "covariance." in function.__module__:
            continue
        arguments = inspect.signature(function).parameters.keys() - {"self", "cls", "unknown"}
        described = text.partition("Parameters\n")[2].partition("Returns\n")[0]
        if not (
            "Returns\n" in text and ">>>" in text and arguments <= {*re.findall(r"\w+", described)}
        ):
            lacking.append(function.__qualname__)
    assert not lacking
