"""The usual imports for the docstrings' examples, and plots without a screen."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True)
def _usual_imports_and_closed_figures(doctest_namespace):
    import numpy as np
    import pandas as pd

    import glmmx

    doctest_namespace.update(glmmx=glmmx, np=np, pd=pd)
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
