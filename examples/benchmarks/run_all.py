"""Run every benchmark, and print each figure beside its target."""

import accuracy
import intervals
import large_intervals
import leverage
import migration
import models
import ordinary
import quantile_lists
import quantiles
import rank
import reliability
import scale
import selection
import square_root
import structured
import trimmed
from harness import main

if __name__ == "__main__":
    modules = [
        ordinary,
        models,
        rank,
        square_root,
        trimmed,
        structured,
        quantiles,
        scale,
        reliability,
    ]
    modules += [
        quantile_lists,
        accuracy,
        selection,
        intervals,
        large_intervals,
        leverage,
        migration,
    ]
    main(*(benchmark for module in modules for benchmark in module.BENCHMARKS))
