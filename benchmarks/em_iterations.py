"""Count the iterations of each algorithm on Potthoff and Roy's growth data.

Usage: python benchmarks/em_iterations.py
"""

import pandas as pd

import glmmx

SECOND_ORDER = ["ai", "newton", "fisher"]
FIRST_ORDER = ["em", "scaled-em", "px-em", "henderson", "harville"]


def main():
    model = glmmx.glmm("distance ~ age * Sex + (age | Subject)", glmmx.datasets.load("orthodont"))
    counts = {}
    for accelerate, algorithms in ((False, SECOND_ORDER + FIRST_ORDER), (True, FIRST_ORDER)):
        for name, reml in (("REML", True), ("ML", False)):
            counts[name + ", Aitken" * accelerate] = {
                each: model.fit(reml=reml, algorithm=each, accelerate=accelerate).n_iter
                for each in algorithms
            }
    print(pd.DataFrame(counts).to_string(na_rep="", float_format="{:.0f}".format))


if __name__ == "__main__":
    main()
