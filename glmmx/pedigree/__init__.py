"""Known relationships between the levels of a group: pedigrees and labelled matrices.

`genealogy`, `inbreeding` and `dense` see arrays only; the other modules deal with labels.
"""

from glmmx.pedigree.pedigree import Pedigree
from glmmx.pedigree.relmat import resolve_relmat

__all__ = ["Pedigree", "resolve_relmat"]
