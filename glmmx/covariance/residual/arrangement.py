"""How a structure's entries are laid out over the rows, and the matrix C that they make.

The sparse equations need C⁻¹ on a fixed set of *links* between rows. Where C⁻¹ itself is not
sparse, it may be what is left of a sparse matrix after some *hidden* unknowns are eliminated.
Those sit on the rows, or on further ones that have no data.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.covariance.places import Places
from glmmx.covariance.structure import Structure
from glmmx.linalg.indexing import distinct_pairs, pointers


class Arrangement(ABC):
    """A structure laid out over the rows. Its parameters are listed section by section."""

    #: The rows of the hidden unknowns, and their prior precisions.
    hidden: tuple[Ints, Floats] | None = None
    #: Whether a fit takes seconds, even with few rows.
    is_costly = False

    def __init__(self, structure: Structure, places: Places) -> None:
        self.structure, self.places = structure, places
        self.n_rows = len(places.codes)
        self.n_params = structure.n_params * places.n_sections

    @property
    @abstractmethod
    def links(self) -> tuple[Ints, Ints]:
        """The two rows of each link, mirror images included."""

    @abstractmethod
    def at(self, params: Floats) -> "RowMatrix":
        """Return the matrix at some parameters, or raise `LinAlgError` if it is not definite."""

    def by_section(self, params: Floats) -> Floats:
        """View the parameters as a row for each section."""
        return params.reshape(self.places.n_sections, self.structure.n_params)

    def variances(self, params: Floats, codes: Ints, sections: Ints) -> Floats | float:
        """Return the diagonal entry at some places and sections."""
        if not self.structure.has_variances:
            return 1.0
        each = np.arange(self.structure.size)
        table = [self.structure.entries(own, each, each) for own in self.by_section(params)]
        return np.array(table)[sections, codes]


class Cells:
    """The distinct pairs of places within sections that some pairs of rows fall into.

    Attributes
    ----------
    of_pair : (pairs,) array
        The cell of each given pair.
    """

    def __init__(self, owner: Arrangement, first: Ints, second: Ints) -> None:
        places, size = owner.places, owner.structure.size
        self._owner = owner
        outer = places.sections[first] * size + places.codes[first]
        shape = places.n_sections * size, size
        outer, self.second, self.of_pair = distinct_pairs(outer, places.codes[second], shape)
        self.sections, self.first = np.divmod(outer, size)
        starts = pointers(np.bincount(self.sections, minlength=places.n_sections))
        self._runs = list(map(slice, starts[:-1], starts[1:]))

    def __len__(self) -> int:
        return len(self.first)

    def entries(self, params: Floats) -> Floats:
        """Return the entry in each cell."""
        return self._ask(self._owner.structure.entries, params)

    def slopes(self, params: Floats) -> Floats:
        """Return the derivatives of each cell's entry in the parameters of its own section."""
        return self._ask(self._owner.structure.slopes, params)

    def _ask(self, method: Callable[[Floats, Ints, Ints], Floats], params: Floats) -> Floats:
        parts = zip(self._owner.by_section(params), self._runs, strict=True)
        return np.concatenate(
            [method(own, self.first[run], self.second[run]) for own, run in parts]
        )

    def pull_back(self, by_cell: Floats, slopes: Floats) -> Floats:
        """Turn derivatives in the cells' entries into derivatives in all parameters."""
        return np.concatenate([by_cell[run] @ slopes[run] for run in self._runs])


class RowMatrix(ABC):
    """C at some parameters, as a function of (rows, k) columns."""

    #: log det C, without the log-determinant of the hidden unknowns' equations; the solver adds it.
    log_det: float
    #: The rounding error that a nearly singular C brings to a likelihood.
    rounding = 0.0
    #: What multiplies the hidden unknown in each row.
    hidden_scales: Floats | None = None

    def __init__(self, arrangement: Arrangement) -> None:
        self.arrangement = arrangement

    @property
    @abstractmethod
    def inverse(self) -> Floats:
        """The entries of C⁻¹ by links, before any hidden unknown is eliminated."""

    @abstractmethod
    def solve(self, columns: Floats) -> Floats:
        """Return C⁻¹ columns."""

    @abstractmethod
    def multiply(self, columns: Floats) -> Floats:
        """Return C columns."""

    @abstractmethod
    def whiten(self, columns: Floats) -> Floats:
        """Return L⁻¹ columns, for the Cholesky factor of each series in the order of its places."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Floats:
        """Return one column of normal values with covariance C."""

    @abstractmethod
    def changes(self, columns: Floats) -> Iterator[Floats]:
        """Yield ∂C columns as each parameter of the structure moves in all sections at once."""

    @abstractmethod
    def log_det_slopes(self, spread: Floats | None, hidden_share: Floats | None) -> Floats:
        """Return the derivatives of log det C and of the log-determinant of the sparse equations.

        ``spread`` is the covariance of what their unknowns add to the rows, by links, and
        ``hidden_share`` the hidden unknowns' part in each row's leverage.
        """

    def derivatives(self, columns: Floats) -> Iterator[Floats]:
        """Yield ∂C columns for each parameter."""
        places = self.arrangement.places
        if places.n_sections == 1:
            yield from self.changes(columns)
            return
        changes = list(self.changes(columns))
        for section in range(places.n_sections):
            yield from (each * (places.sections == section)[:, None] for each in changes)

    def quadratic_slopes(self, columns: Floats) -> Floats:
        """Return the derivatives of tr(columns' C⁻¹ columns)."""
        solved, sections = self.solve(columns), self.arrangement.places.sections
        by_row = (np.einsum("nk,nk->n", solved, each) for each in self.changes(solved))
        return -np.array([np.bincount(sections, each) for each in by_row]).T.ravel()

    def information(self) -> Floats | None:
        """Return ½ tr(C⁻¹ ∂ᵢC C⁻¹ ∂ⱼC), the information in observed residuals, if that is cheap."""
        return None
