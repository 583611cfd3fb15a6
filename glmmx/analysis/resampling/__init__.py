"""Other responses on the same design: simulated, bootstrapped or given."""

from glmmx.analysis.resampling.bootstraps import Bootstrap

__all__ = ["Bootstrap"]  # the name under which it is pickled since the first release
