"""Build the Cython core. SKLEARN_RANK_BOUNDSCHECK=1 turns the run-time checks on."""

import gc
import multiprocessing
import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CORE = "sklearn_rank._core"
# Cython's support code for memory views is compiled once, here, and not into every module.
SHARED_MODULE = f"{CORE}._cython_support"
# These modules only direct others, and compile in half the time with less optimisation.
WITHOUT_HOT_LOOPS = {
    "_cython_support",
    "losses.loss",
    "sieve.enhanced",
    "sieve.sieve",
    "solvers.line_search",
    "solvers.proximal_newton.gram_solver",
    "solvers.proximal_newton.proximal_newton",
    "solvers.solver",
    "trimmed.nonlinear",
}

checked = os.environ.get("SKLEARN_RANK_BOUNDSCHECK") == "1"
# Separate folders keep one kind of build from reusing the other's files.
build_dir = "build/checked" if checked else "build/release"
# A worker that is spawned, not forked, would run this file again.
can_fork = multiprocessing.get_start_method() == "fork"


def extension(name, sources):
    effort = "-O1" if checked or name.removeprefix(f"{CORE}.") in WITHOUT_HOT_LOOPS else "-O3"
    flags = [] if os.name == "nt" else [effort, "-g0", "-fno-math-errno"]
    return Extension(name, sources, extra_compile_args=flags)


# The longest come first, so that no core is left waiting for one at the end.
sources = sorted(Path("sklearn_rank/_core").rglob("*.pyx"), key=lambda path: -path.stat().st_size)
extensions = [extension(SHARED_MODULE, [])]
extensions += [
    extension(".".join(path.with_suffix("").parts), [path.as_posix()]) for path in sources
]
# Collecting garbage takes a quarter of Cython's time, and frees little.
gc.disable()

setup(
    ext_modules=cythonize(
        extensions,
        build_dir=build_dir,
        nthreads=os.cpu_count() if can_fork else 0,
        shared_utility_qualified_name=SHARED_MODULE,
        compiler_directives={
            "language_level": 3,
            "boundscheck": checked,
            "initializedcheck": checked,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
            "binding": False,
            "emit_code_comments": False,
            "show_performance_hints": False,
        },
    ),
    options={"build": {"build_base": build_dir}, "build_ext": {"parallel": os.cpu_count()}},
)
