"""The version of glmmx."""

__version__ = "0.1.0"
