"""Fit a linear mixed model."""

from dataclasses import replace
from functools import partial

import numpy as np

from glmmx.estimation.fit import WorkingFit
from glmmx.estimation.linear.algorithms import SECOND_ORDER, solve
from glmmx.estimation.linear.gaussian import GaussianLikelihood
from glmmx.estimation.linear.rotated import RotatedModel, quickest_form
from glmmx.estimation.problem import Problem, Settings, Start
from glmmx.estimation.search.climb import climb, search_from, worth_a_second_look

_GLANCE = 20  # steps of a trial ascent, to see whether a rival start is worth finishing


def fit_exact(problem: Problem, settings: Settings, start: Start) -> WorkingFit:
    """Maximise the likelihood, or the restricted likelihood."""
    model = problem.linear_model()
    likelihood = GaussianLikelihood(model, reml=settings.reml, scale=settings.known_scale)
    theta = start.override(likelihood.start(), likelihood.bounds.known)
    if (form := quickest_form(model, settings)) is not model:
        likelihood = GaussianLikelihood(form, reml=settings.reml, scale=settings.known_scale)
    ascend = partial(solve, settings=settings)
    thorough = worth_a_second_look(form.design, start) and settings.algorithm in SECOND_ORDER
    briefly = replace(settings, maxiter=_GLANCE)
    outcome = climb(
        likelihood.at(theta),
        ascend,
        form.design,
        0,
        thorough=thorough,
        search=search_from(start),
        glance=partial(solve, settings=briefly) if settings.algorithm in SECOND_ORDER else None,
    )
    point = outcome.point
    effects = point.solution.effects
    return WorkingFit(
        problem,
        settings,
        beta=point.solution.beta,
        theta=point.x,
        extra=np.empty(0),
        effects=form.rotation.effects(effects) if isinstance(form, RotatedModel) else effects,
        loglike=point.value,
        history=outcome.history,
        trouble=outcome.trouble,
        response=model.response,
        weights=model.weights,
    ).at(point)
