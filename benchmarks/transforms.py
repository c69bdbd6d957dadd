"""Every pairing of transform and prior: without data, log evidence and Bayes factors are 0.

python -m benchmarks.transforms
"""

import argparse
import warnings
from collections import Counter
from itertools import product

import numpy as np
import pymc as pm

from tests.model import pairings, transforms


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    rng = np.random.default_rng(parser.parse_args().seed)
    warnings.simplefilter("ignore")
    counts, scores = Counter(), {"evidence": [], "bayes_factor": []}
    for case in product(transforms.PRIORS, transforms.TRANSFORMS, transforms.KEYWORDS):
        prior, _, keyword = case
        if keyword == "transform" and prior in ("normal", "unequal", "mvnormal"):
            # These have no default transform, so both keywords give the same model.
            continue
        try:
            model = transforms.model_of(*case)
        except ValueError:
            # Such as three bounds on the two coordinates of a simplex.
            counts["PyMC cannot sample"] += 1
            continue
        try:
            found = pairings.nulls(model, transforms.other_member(prior), rng)
        except pairings.NoSuchModel:
            counts["PyMC cannot sample"] += 1
            continue
        counts["refused" if found.refusal else "answered"] += 1
        for name, values in scores.items() if not found.refusal else ():
            values.append(getattr(found, name))
        if found.refusal or not max(abs(found.evidence), abs(found.bayes_factor)) < 3:
            print(case, found, flush=True)
    print(f"PyMC {pm.__version__}:", dict(counts))
    for name, values in scores.items():
        z = np.abs(values)
        print(
            f"{name}: {np.isnan(z).sum()} flagged, {np.mean(z[~np.isnan(z)] < 2):.1%} of the rest "
            f"within 2 errors, worst {np.nanmax(z):.1f}"
        )


if __name__ == "__main__":
    main()
