"""Run every benchmark, and print each figure beside its target. It takes about an hour."""

import accuracy
import rank
import reliability
import scale
import square_root
import structured
import trimmed
from harness import main

if __name__ == "__main__":
    modules = rank, square_root, trimmed, structured, scale, reliability, accuracy
    main(*(benchmark for module in modules for benchmark in module.BENCHMARKS))
