"""From the user's arguments to the solver's problem, keeping the labels to name its answers."""

from glmmx.specification.options import Options
from glmmx.specification.settings import resolve_settings
from glmmx.specification.specification import Specification
from glmmx.specification.terms import Term

__all__ = ["Options", "Specification", "Term", "resolve_settings"]
