"""Where to start, and where else a maximum may be."""
