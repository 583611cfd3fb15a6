"""The observed, expected, average and supplemented information about the variance parameters."""

from collections.abc import Iterator

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.estimation.linear.em_updates import em
from glmmx.estimation.linear.gaussian import GaussianPoint
from glmmx.estimation.linear.operators import Operators
from glmmx.linalg.indexing import chunks, occurrences
from glmmx.optimise import Frame, differentiate, observed_information

KINDS = ("observed", "expected", "average", "supplemented")

_PROBE_BUDGET = 2e7  # rows times probes, which bounds the time of a trace
_FEWEST_PROBES = 200  # whatever the budget, so that an estimated trace is not too noisy


def information_of_kind(point: GaussianPoint, frame: Frame, kind: str) -> Floats:
    """Return one of the `KINDS` of information, in a frame."""
    if kind == "observed":
        return point.information(frame)
    if kind == "supplemented":
        return supplemented_information(point, frame)
    if kind == "expected":
        return expected_information(point, frame)
    return frame.basis.T @ point.average_information @ frame.basis


def supplemented_information(point: GaussianPoint, frame: Frame) -> Floats:
    """Return the complete information less the share that EM's Jacobian shows to be missing.

    That is Meng and Rubin's supplemented EM (Foulley 2002, eq. 58 and 67). On a boundary the
    complete information is infinite, and the limit of the product is the observed information.
    """
    if point.region.touches(point.x):
        return point.information(frame)
    slopes = differentiate(lambda x: em(point.move(x)) - x, point.x, em(point) - point.x, frame)
    return observed_information(slopes @ complete_information(point), frame, point.curvature)


def complete_information(point: GaussianPoint) -> Floats:
    """Return the information that the effects and the residuals themselves would give."""
    solution, model = point.solution, point.solution.design.covariance
    matrix = np.zeros((model.n_params,) * 2)
    for k, (block, term, own) in enumerate(
        zip(solution.design.terms, model.terms, model.blocks, strict=True)
    ):
        if term.known is None:
            relative = np.linalg.solve(
                solution.covariances.matrices[k], term.structure.derivatives(point.x[own])
            )
            matrix[own, own] = block.n_levels / 2 * np.einsum("iab,jba->ij", relative, relative)
    matrix[model.scale, model.scale] = solution.model.n_records / (2 * solution.scale**2)
    return matrix


def expected_information(point: GaussianPoint, frame: Frame) -> Floats:
    """Return ½ tr(PVᵢPVⱼ) in a frame, with V⁻¹ in place of P for ML."""
    model = point.solution.design.covariance
    if point.closed_information is not None:
        return frame.basis.T @ point.closed_information @ frame.basis
    if not model.has_shape:  # then it is minus the derivative of ½ tr(PVᵢ), with each Vᵢ held

        def traces_at(x: Floats) -> Floats:
            moved = point.move(x).expected
            vector = model.term_gradient(point.x, moved.terms)
            vector[model.scale] = moved.vector[model.scale]
            return vector / 2

        slopes = differentiate(traces_at, point.x, point.expected.vector / 2, frame)
        return observed_information(slopes, frame, point.curvature)
    operators, repeats = point.operators, point.solution.model.repeats
    traces = _probed_traces(operators, point.likelihood.reml)
    if repeats is not None:  # the contrasts among a row's records are pure residual
        slopes = operators.log_residual_slopes()
        traces += slopes.T * (repeats - 1) @ slopes
    traces = frame.basis.T @ traces @ frame.basis
    return (traces + traces.T) / 4


def _probed_traces(operators: Operators, reml: bool) -> Floats:
    design = operators.solution.design
    n_params = design.covariance.n_params
    width = design.n_rows * n_params
    traces = np.zeros((n_params, n_params))
    for probes in _probes(design.clusters, width):
        left = [each.ravel() for each in operators.derivatives(operators.inverse(probes))]
        right = [operators.inverse(each).ravel() for each in operators.derivatives(probes)]
        traces += np.array(left) @ np.array(right).T
    for columns in operators.fixed_directions(width) if reml else ():  # P = V⁻¹ − KK'
        products = list(operators.derivatives(columns))
        right = [(operators.inverse(each) + operators.project(each)).ravel() for each in products]
        traces -= np.array([each.ravel() for each in products]) @ np.array(right).T
    return traces


def _probes(clusters: Ints, width: int) -> Iterator[Floats]:
    """Yield columns z for which the sum of z'Mz is the trace of any M that respects the clusters.

    One column serves one row of every cluster. If a cluster is too large for that, rows share
    columns with fixed random signs, and the sum is an unbiased estimate (Hutchinson's).
    """
    turns = occurrences(clusters)
    n_probes = min(turns.max() + 1, max(_FEWEST_PROBES, int(_PROBE_BUDGET / len(clusters))))
    column, signs = turns % n_probes, np.random.default_rng(0).choice([-1.0, 1.0], (len(turns), 1))
    for part in chunks(n_probes, width):
        yield signs * (column[:, None] == np.arange(n_probes)[part])
