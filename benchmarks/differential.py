"""Our log density and gradient against PyMC's, on every distribution and on random graphs.

python -m benchmarks.differential --graphs 2500 --first-seed 1000
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import pymc as pm

from tests.backends import families, random_graphs
from tests.backends.differential import compare

BATCH_SHAPES = [(), (1,), (2, 3)]


def distributions(compiled):
    for name in families.NAMES:
        for role in ("prior", "likelihood"):
            for batch in BATCH_SHAPES[-1:] if compiled else BATCH_SHAPES:
                found = families.compare_with_pymc(name, role, batch, compiled)
                yield f"{name} as {role} {batch}", found, families.needs_no_loop(name)


def graphs(seeds, compiled):
    for seed in seeds:
        graph = random_graphs.build(seed)
        found = compare(graph.model, np.random.default_rng(seed), compiled)
        if found.faults and not compiled:
            # PyTensor's interpreter adds two booleans to 1, and its compiled code to 2.
            found = compare(graph.model, np.random.default_rng(seed), compiled=True)
        yield f"seed {seed} {graph.operations}", found, graph.needs_no_loop


def report(title, cases):
    counts = Counter()
    for label, found, needs_no_loop in cases:
        looped = not found.batched or (found.gradients > 0 and not found.gradient_batched)
        if found.faults or (looped and needs_no_loop):
            print(label, *found.faults or ["loops"], sep="\n  ", flush=True)
        counts.update(
            models=1,
            densities=found.values,
            gradients=found.gradients,
            wrong=int(bool(found.faults)),
            ill_conditioned=found.ill_conditioned,
            without_loop=int(not looped),
            unexpected_loop=int(looped and needs_no_loop),
        )
    print(f"PyMC {pm.__version__}, {title}:", dict(counts), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", type=int, default=2500)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--compiled", action="store_true", help="PyMC's side in C or Numba")
    parser.add_argument("--no-distributions", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if not options.no_distributions:
        report("distributions", distributions(options.compiled))
    seeds = range(options.first_seed, options.first_seed + options.graphs)
    report("random graphs", graphs(seeds, options.compiled))


if __name__ == "__main__":
    main()
