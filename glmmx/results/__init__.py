"""What can be asked of a fit, a file for each topic. `glmmx.GLMMResults` joins them."""

import sys
from typing import Any


def __getattr__(name: str) -> Any:
    """Serve the name under which the first release pickled its results."""
    if name == "GLMMResults":
        return sys.modules["glmmx"].GLMMResults
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
