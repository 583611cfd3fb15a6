"""Fit the problems with a zero part or one of the further families, beside glmmTMB.

Usage: python benchmarks/families.py [FOLDER] [--seed N]

The others' fits are kept in FOLDER, and reused if they are there.
"""

from family_problems import all_problems
from peer_study import main

if __name__ == "__main__":
    main(all_problems, __doc__)
