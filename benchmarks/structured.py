"""Fit the problems with several traits or a structured term, beside glmmTMB and a dense optimiser.

Usage: python benchmarks/structured.py [FOLDER] [--seed N]

The others' fits are kept in FOLDER, and reused if they are there.
"""

from peer_study import main
from structured_problems import all_problems

if __name__ == "__main__":
    main(all_problems, __doc__)
