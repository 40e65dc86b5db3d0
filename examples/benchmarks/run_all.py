"""Run every benchmark, and print each figure beside its target."""

import accuracy
import censored
import censored_speed
import default_alpha
import intervals
import large_intervals
import leverage
import migration
import models
import ordinary
import papers
import quantile_lists
import quantiles
import rank
import reliability
import scale
import selection
import square_root
import structured
import tall
import trimmed
from harness import main

if __name__ == "__main__":
    speed = ordinary, models, rank, square_root, trimmed, structured, quantiles, quantile_lists
    speed += censored_speed, default_alpha
    size = scale, tall, large_intervals
    trust = reliability, accuracy, selection, intervals, leverage, migration, censored
    modules = *speed, *size, *trust, papers
    main(*(benchmark for module in modules for benchmark in module.BENCHMARKS))
