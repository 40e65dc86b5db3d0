"""Redraw the README's picture from the gallery's example: python doc/make_readme_picture.py."""

import io
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

FOLDER = Path(__file__).resolve().parent

# In interactive mode the example's show() does not wait.
with plt.ion():
    figure = runpy.run_path(FOLDER.parent / "examples" / "plot_heavy_tails.py")["ax"].figure
figure.set_size_inches(6.4, 2.6)
drawn = io.BytesIO()
figure.savefig(drawn, dpi=100)
# A palette makes the committed file a third as large.
Image.open(drawn).convert("RGB").quantize(64).save(FOLDER / "readme.png", optimize=True)
