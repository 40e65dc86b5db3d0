"""Redraw the chart of benchmarks.rst from that page's first table."""

import re
from pathlib import Path

from matplotlib.figure import Figure

FOLDER = Path(__file__).resolve().parent

# The rows lie between the table's second and third rules.
body = re.split(r"^=+ =+ =+$", (FOLDER / "benchmarks.rst").read_text(), flags=re.MULTILINE)[2]
works, peers, texts = zip(
    *(re.split(r"  +", row) for row in body.strip().splitlines()), strict=True
)
ratios = [float(text) for text in texts]

figure = Figure((7.5, 5), layout="constrained")
ax = figure.subplots()
colours = ["C0" if ratio >= 1 else "C3" for ratio in ratios]
ax.barh(range(len(ratios)), [ratio - 1 for ratio in ratios], left=1, color=colours)
for row, (ratio, text, peer) in enumerate(zip(ratios, texts, peers, strict=True)):
    ax.text(1.15 * max(ratio, 1), row, f"{text}, {peer}", verticalalignment="center")
ax.set_yticks(range(len(works)), works)
ax.set(xscale="log", xlim=(0.3, 3e4), xlabel="the peer's time over ours")
ax.set_xticks([1, 10, 100, 1000], ["1", "10", "100", "1000"])
ax.axvline(1, color="black", linewidth=0.8)
ax.invert_yaxis()
ax.spines[["top", "right"]].set_visible(False)
figure.savefig(FOLDER / "benchmarks.png", dpi=90)
