"""The parameters on a scale that does not depend on how the solver works.

docs/saving.rst defines each part. Format 1 has them as one vector, in the order of `sizes`.
"""

import numpy as np
from scipy import linalg

from glmmx._typing import Floats
from glmmx.covariance import Heterogeneity, LogLinear
from glmmx.specification import Specification, Term


def _n_values(term: Term) -> int:
    """A free covariance is saved as its whole matrix, and any other by its parameters."""
    structure = term.model.structure
    return structure.size**2 if structure.is_free else structure.n_params


def _has_slopes(each: Heterogeneity) -> bool:
    return isinstance(each.scaling, LogLinear) and each.source is None


class UserScale:
    """Converts β, θ and the family's parameters, as one vector, and the random effects."""

    def __init__(self, spec: Specification) -> None:
        self._spec, self._model = spec, spec.design.covariance
        self._n_fixed = spec.design.fixed.n_columns
        n_extra = len(spec.family.extra_start(spec.problem.y, spec.problem.weights))
        self.solver_size = self._n_fixed + self._model.n_params + n_extra
        sizes = {
            "fixed": self._n_fixed,
            **{f"group:{term.name}": _n_values(term) for term in spec.terms},
            "scale": 1,
            **{f"variance:{spec.owner(h)}": self._n_shapes(h) for h in self._model.heterogeneities},
            "correlation": self._model.correlated.stop - self._model.correlated.start,
            "family": n_extra,
        }
        self._cuts = np.cumsum(list(sizes.values()))[:-1]
        places = np.split(np.arange(sum(sizes.values())), self._cuts)
        self.places = {name: each for name, each in zip(sizes, places, strict=True) if len(each)}
        self.sizes = {name: len(each) for name, each in self.places.items()}

    def _covariates(self, each: Heterogeneity) -> Floats:
        return self._spec.matrices.variance[self._spec.owner(each)].values

    def _n_shapes(self, each: Heterogeneity) -> int:
        by_column = _has_slopes(each)
        return self._covariates(each).shape[1] if by_column else each.scaling.n_params

    def split(self, x: Floats) -> list[Floats]:
        """Return the solver's β, θ and the family's parameters."""
        return np.split(x, np.cumsum([self._n_fixed, self._model.n_params]))

    def to_user(self, x: Floats) -> Floats:
        """Convert from the solver's scale."""
        spec, model, (beta, theta, extra) = self._spec, self._model, self.split(x)
        parts = [spec.design.fixed.to_user(beta)]
        for term, block in zip(spec.terms, model.blocks, strict=True):
            structure, own = term.model.structure, theta[block]
            whole = term.covariance(structure.matrix(own)).ravel()
            parts.append(whole if structure.is_free else term.user_params(own))
        parts.append(theta[[model.scale]])
        for each in model.heterogeneities:
            own, scaling = theta[each.params], each.scaling
            parts.append(scaling.slopes(own) if _has_slopes(each) else own)  # type: ignore[attr-defined]
        parts += [each.to_saved(theta[own]) for each, own in model.parts[len(spec.terms) :]]
        parts.append(spec.family.extra_to_user(extra))
        return np.concatenate(parts)

    def from_user(self, values: Floats) -> Floats:
        """Convert to the solver's scale."""
        spec, model, theta = self._spec, self._model, np.empty(self._model.n_params)
        parts = iter(np.split(values, self._cuts))
        beta = spec.design.fixed.from_user(next(parts))
        for term, block in zip(spec.terms, model.blocks, strict=True):
            structure, inverse, own = term.model.structure, linalg.inv(term.basis), next(parts)
            own = structure.params(own.reshape(inverse.shape)) if structure.is_free else own
            theta[block] = structure.transformed(own, inverse)
        theta[model.scale] = next(parts)[0]
        for each in model.heterogeneities:
            own, scaling = next(parts), each.scaling
            if _has_slopes(each):
                strata = self._covariates(each)[scaling.first_rows]
                own = (scaling.shares * ((strata - strata[0]) @ own)) @ scaling.basis
            theta[each.params] = own
        saved, extra = parts
        for residual, section in model.parts[len(spec.terms) :]:
            own, saved = np.split(saved, [residual.n_params])
            theta[section] = residual.from_saved(own)
        return np.concatenate([beta, theta, spec.family.extra_from_user(extra)])

    def effects_to_user(self, effects: Floats) -> Floats:
        """Convert the effects: group by group, effect by effect, level by level."""
        return self._by_level(effects, [term.basis for term in self._spec.terms])

    def effects_from_user(self, effects: Floats) -> Floats:
        """Undo `effects_to_user`."""
        return self._by_level(effects, [linalg.inv(term.basis) for term in self._spec.terms])

    def _by_level(self, effects: Floats, matrices: list[Floats]) -> Floats:
        parts = zip(matrices, self._spec.design.split(effects), strict=True)
        return np.concatenate([np.empty(0), *((matrix @ own).ravel() for matrix, own in parts)])
