"""The compiled core. It is private, and never imports scikit-learn."""

from importlib.util import find_spec
from pathlib import Path

if find_spec(f"{__name__}._cython_support") is None:
    raise ImportError(
        f"The copy of sklearn_rank in {Path(__file__).parents[2]} has not been compiled for this "
        "Python. To compile it in place, run 'pip install -e .' in that folder. If you have "
        "installed the package without -e, start Python in another folder, since the source tree "
        "in the current one hides the installed copy."
    )
