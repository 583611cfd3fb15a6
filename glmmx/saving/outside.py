"""What a formula takes from outside the data, without the columns that it does not mention."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from glmmx.saving import pickles
from glmmx.saving.values import Outside, is_data


def narrowed(values: Mapping[str, Any], expressions: Iterable[str]) -> dict[str, Outside]:
    """Keep, in each frame, only the columns that an expression, a function or a value names.

    This is a guess, so the caller checks that the file loads.
    """
    text, words = "\n".join(expressions), set()

    def note(each: Any) -> bool:
        if isinstance(each, str | int):
            words.add(str(each))
        elif isinstance(each, np.ndarray | pd.Index) and each.dtype.kind in "OU":
            words.update(map(str, np.ravel(each)))
        return isinstance(each, pd.DataFrame) or is_data(each)

    def wanted(label: Any) -> bool:
        if isinstance(label, tuple):
            return any(map(wanted, label))
        return str(label) in words or bool(
            re.search(rf"(?<!\w){re.escape(str(label))}(?!\w)", text)
        )

    for value in values.values():
        with suppress(Exception):  # reported when the value is stored
            pickles.dump(value, note)
    return {name: Outside(name, value, wanted) for name, value in values.items()}
