"""What frames and pedigrees share: their containers, identifiers, and marks for no value."""

from glmmx.labels.identifiers import as_index, convert, listing, locate, quote, spell, whole_number

__all__ = ["as_index", "convert", "listing", "locate", "quote", "spell", "whole_number"]
