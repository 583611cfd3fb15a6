"""The ways to maximise the likelihood of a linear mixed model, by name."""

from collections.abc import Callable
from dataclasses import replace

from glmmx._typing import Floats
from glmmx.estimation.linear import em, em_updates, moments
from glmmx.estimation.linear.gaussian import GaussianPoint
from glmmx.estimation.linear.information import expected_information
from glmmx.estimation.problem import MOST_STEPS, Settings
from glmmx.optimise import Outcome, frame_at, maximise, true_curvature

_MOST_EM_STEPS = 20_000  # by default; EM converges linearly, at a rate that may be near one


def _fisher(point: GaussianPoint) -> Floats:
    frame = frame_at(point)
    return frame.to_parameters(expected_information(point, frame))


SECOND_ORDER: dict[str, Callable[[GaussianPoint], Floats] | None] = {
    "ai": None,
    "newton": true_curvature,
    "fisher": _fisher,
}
FIRST_ORDER: dict[str, em.Update] = {
    "em": em_updates.em,
    "scaled-em": em_updates.scaled_em,
    "px-em": em_updates.px_em,
    "henderson": em_updates.henderson,
    "harville": em_updates.harville,
}
DIRECT = {"minque": moments.minque, "anova": moments.anova}
ALGORITHMS = (*SECOND_ORDER, *FIRST_ORDER, *DIRECT)
_NO_MAXIMUM = (
    "the likelihood has no maximum, as it rises without end towards a singular covariance of the "
    "residuals. Too few series have some visit or trait, or one follows from the others. Drop it, "
    "or choose a structure with fewer parameters"
)


def solve(point: GaussianPoint, settings: Settings) -> Outcome[GaussianPoint]:
    """Run the chosen algorithm from a point."""
    outcome = _run(point, settings)
    model, end = point.solution.design.covariance, outcome.point
    if model.correlation is not None and any(model.limits(end.x)):
        parts = ((end.x[own], end.gradient[own]) for own in model.sections)
        if any(model.correlation.rises_for_ever(*each) for each in parts):
            return replace(outcome, trouble=_NO_MAXIMUM)
    return outcome


def _run(point: GaussianPoint, settings: Settings) -> Outcome[GaussianPoint]:
    name, tol = settings.algorithm, settings.tolerance(point.solution.design.n_rows)
    if name in DIRECT:
        return DIRECT[name](point)
    if name in FIRST_ORDER:
        return em.iterate(
            point,
            FIRST_ORDER[name],
            kind=name,
            tol=tol,
            maxiter=settings.limit(_MOST_EM_STEPS),
            accelerate=settings.accelerate,
        )
    return maximise(
        point, tol=tol, maxiter=settings.limit(MOST_STEPS), curvature=SECOND_ORDER[name], kind=name
    )
