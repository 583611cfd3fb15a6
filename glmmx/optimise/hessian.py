"""Second derivatives, from differences of an exact gradient, and the covariance that they give.

Differences are one-sided, along directions that stay in the region, so they hold at a boundary.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from glmmx._typing import Floats
from glmmx.optimise.frame import Frame
from glmmx.optimise.region import Region

_FLAT = 1e-7  # a smaller eigenvalue of the standardised information counts as no information
_ROUGH_STEP = 1e-2  # in standard errors; far above the error of an iterative solve
_FIRST_ORDER_STEP = 1e-5  # in standard errors; balances truncation against rounding
_SECOND_ORDER_STEP = 1e-4  # longer, as the truncation error is of second order
_FRAME_RIDGE = 1e-3  # keeps a frame's unit finite where the likelihood is flat


class Differentiable(Protocol):
    """A point at which the gradient can be differenced."""

    x: Floats

    @property
    def gradient(self) -> Floats:
        """The exact gradient."""

    @property
    def region(self) -> Region:
        """Where the parameters may go from here."""

    @property
    def curvature(self) -> Floats:
        """A cheap positive semi-definite stand-in for minus the Hessian."""


def frame_at(point: Differentiable, region: Region | None = None) -> Frame:
    """Return coordinates whose unit is about a standard error, and finite if there is none."""
    region = region or point.region
    curvature = np.zeros((len(point.x),) * 2) if region.held.all() else point.curvature
    return Frame(region, point.x, region.stiffen(curvature, _FRAME_RIDGE))


def differentiate(
    function: Callable[[Floats], Floats],
    x: Floats,
    value: Floats,
    frame: Frame,
    *,
    order: int | None = None,
    first: int = 0,
) -> Floats:
    """Return the derivatives of an array function along the coordinates from ``first`` on.

    The result has one more axis than ``value``, in front. By default the differences are of second
    order, but of first for a rough function, whose steps are costly.
    """
    directions = frame.inward()[first:, first:]
    order = order or (1 if frame.is_rough else 2)
    size = (
        _ROUGH_STEP if frame.is_rough else _FIRST_ORDER_STEP if order == 1 else _SECOND_ORDER_STEP
    )
    slopes = np.empty((len(directions), value.size))
    for slope, step in zip(slopes, (size * frame.basis[:, first:] @ directions).T, strict=True):
        change = function(x + step) - value
        if order == 2:
            change = 2 * change - (function(x + 2 * step) - value) / 2
        slope[:] = change.ravel() / size
    return np.linalg.solve(directions.T, slopes).reshape(len(directions), *value.shape)


def observed_information(slopes: Floats, frame: Frame, curvature: Floats) -> Floats:
    """Return minus the Hessian in a frame, from `differentiate` applied to the gradient.

    Among coordinates that were not differenced, ``curvature`` stands in.
    """
    known = -slopes @ frame.basis
    first = known.shape[1] - len(known)
    information = np.empty((known.shape[1],) * 2)
    information[:first, :first] = frame.basis[:, :first].T @ curvature @ frame.basis[:, :first]
    information[first:], information[:first, first:] = known, known[:, :first].T
    return (information + information.T) / 2


def covariance_on_face(
    information: Floats, frame: Frame, gradient: Floats | None
) -> tuple[Floats, Floats]:
    """Invert an information matrix in a frame, holding what is on the boundary there.

    Give the gradient if the information is the observed one.

    Returns
    -------
    covariance : (coordinates, coordinates) array
    flat : (coordinates, k) array
        Directions about which there is no information; they are left out of the covariance.
    """
    if gradient is not None:
        information = information + frame.bending(gradient)
    tangent = np.flatnonzero(frame.tangent())
    sizes = np.sqrt(np.maximum(information.diagonal()[tangent], 1.0))
    values, directions = np.linalg.eigh(information[tangent][:, tangent] / np.outer(sizes, sizes))
    vectors = np.zeros((len(information), len(tangent)))
    vectors[tangent] = directions / sizes[:, None]
    informed = values > _FLAT
    return vectors[:, informed] / values[informed] @ vectors[:, informed].T, vectors[:, ~informed]
