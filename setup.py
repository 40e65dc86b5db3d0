"""Build the Cython core. SKLEARN_RANK_BOUNDSCHECK=1 turns the run-time checks on."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

checked = os.environ.get("SKLEARN_RANK_BOUNDSCHECK") == "1"
# Separate folders keep one kind of build from reusing the other's files.
build_dir = "build/checked" if checked else "build/release"
flags = [] if os.name == "nt" else ["-O3", "-g0", "-fno-math-errno"]

extensions = [
    Extension(f"sklearn_rank._core.{source.stem}", [source.as_posix()], extra_compile_args=flags)
    for source in sorted(Path("sklearn_rank/_core").glob("*.pyx"))
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir=build_dir,
        compiler_directives={
            "language_level": 3,
            "boundscheck": checked,
            "initializedcheck": checked,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    options={"build": {"build_base": build_dir}, "build_ext": {"parallel": os.cpu_count()}},
)
