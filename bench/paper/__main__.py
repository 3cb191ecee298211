"""Repeat the paper's experiments at full size, and write docs/paper.md and its plots."""

import argparse

from bench.paper import counterexample, dual_information, gaussian, many_predictors, twelve_variables
from bench.report import describe_machine, replace_section

EXPERIMENTS = {
    "gaussian": ("Gaussian screening", gaussian),
    "twelve": ("Twelve-variable classification", twelve_variables),
    "many": ("10,000 predictors", many_predictors),
    "adi": ("Average dual information", dual_information),
    "pca": ("The PCA counterexample", counterexample),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.paper", description=__doc__)
    parser.add_argument("--only", choices=EXPERIMENTS, action="append", help="rewrite just this section")
    for name in parser.parse_args().only or EXPERIMENTS:
        heading, experiment = EXPERIMENTS[name]
        print(heading, flush=True)
        replace_section("paper.md", heading, experiment.run())
    replace_section("paper.md", "Machine", describe_machine("numpy", "scikit-learn") + ".")
