"""Build the Cython core. SKLEARN_RANK_BOUNDSCHECK=1 turns the run-time checks on."""

import multiprocessing
import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Cython's support code for memory views is compiled once, here, and not into every module.
SHARED_MODULE = "sklearn_rank._core._cython_support"

checked = os.environ.get("SKLEARN_RANK_BOUNDSCHECK") == "1"
# Separate folders keep one kind of build from reusing the other's files.
build_dir = "build/checked" if checked else "build/release"
flags = [] if os.name == "nt" else ["-O1" if checked else "-O3", "-g0", "-fno-math-errno"]
# A worker that is spawned, not forked, would run this file again.
can_fork = multiprocessing.get_start_method() == "fork"

sources = sorted(Path("sklearn_rank/_core").rglob("*.pyx"))
extensions = [
    Extension(".".join(source.with_suffix("").parts), [source.as_posix()], extra_compile_args=flags)
    for source in sources
]
extensions.append(Extension(SHARED_MODULE, [], extra_compile_args=flags))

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
        },
    ),
    options={"build": {"build_base": build_dir}, "build_ext": {"parallel": os.cpu_count()}},
)
