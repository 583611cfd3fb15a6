"""The one progress bar."""

import sys
from typing import Any


def progress_bar(total: int, title: str, *, wanted: bool) -> Any:
    """Return a tqdm bar, which is silent if there is nowhere to draw it, as under pythonw."""
    from tqdm import tqdm

    usable = hasattr(sys.stderr, "write") and not getattr(sys.stderr, "closed", False)
    return tqdm(total=total, desc=title, disable=not (wanted and usable), leave=False)
