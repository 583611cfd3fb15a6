"""The linear mixed model: the one solver, its likelihood and its algorithms."""
