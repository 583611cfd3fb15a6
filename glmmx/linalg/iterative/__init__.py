"""The iterative solver: a few exact rounds, then conjugate gradients and random probes."""
