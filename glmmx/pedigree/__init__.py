"""Known relationships between the levels of a group: pedigrees, markers and labelled matrices.

`genealogy`, `inbreeding` and `dense` see arrays only; the other modules deal with labels.
"""

from glmmx.pedigree.genomic import genomic_matrix
from glmmx.pedigree.inverse import GeneticGroups, InverseRelationship
from glmmx.pedigree.pedigree import Pedigree
from glmmx.pedigree.relmat import resolve_relmat

__all__ = ["GeneticGroups", "InverseRelationship", "Pedigree", "genomic_matrix", "resolve_relmat"]
