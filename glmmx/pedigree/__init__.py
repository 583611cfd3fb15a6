"""Known relationships between the levels of a group: pedigrees, markers and labelled matrices.

`genealogy`, `inbreeding`, `tabular`, `dense` and `floor` see arrays only; the rest handle labels.
"""

from glmmx.pedigree.genomic import genomic_matrix
from glmmx.pedigree.inverse import GeneticGroups, InverseRelationship
from glmmx.pedigree.pedigree import Pedigree
from glmmx.pedigree.relmat import resolve_relmat

__all__ = ["GeneticGroups", "InverseRelationship", "Pedigree", "genomic_matrix", "resolve_relmat"]
