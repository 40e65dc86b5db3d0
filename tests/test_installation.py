"""What happens before the package has been compiled."""

import shutil
import subprocess
import sys
from pathlib import Path

import sklearn_rank


def test_unbuilt_source_tree_says_how_to_build(tmp_path):
    compiled = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(Path(sklearn_rank.__file__).parent, tmp_path / "sklearn_rank", ignore=compiled)
    command = [sys.executable, "-c", "import sklearn_rank"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "has not been compiled" in result.stderr
    assert "pip install -e ." in result.stderr
