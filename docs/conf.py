"""Sphinx's settings. Neither building nor reading the manual needs a network."""

import shutil
import sys
from pathlib import Path

import glmmx

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))

project = "glmmx"
author = copyright = "the glmmx developers"
release = glmmx.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "myst_nb", "extensions"]
exclude_patterns = ["_build", "jupyter_execute"]
default_role = "py:obj"
highlight_language = "text"
toc_object_entries_show_parents = "hide"

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False

# Sphinx reads only what lies under docs/.
shutil.rmtree(HERE / "examples", ignore_errors=True)
shutil.copytree(HERE.parent / "examples", HERE / "examples", ignore=shutil.ignore_patterns(".*"))
nb_execution_mode = "force"
nb_execution_timeout = 300
nb_execution_raise_on_error = True

html_theme = "furo"
html_title = f"glmmx {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
