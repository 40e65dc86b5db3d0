"""Logarithmic axes whose tick labels do not overlap."""

from typing import Any

import numpy as np

from .._utils.typing import Array

# The largest standardised residual that is still drawn on a wholly linear axis.
_LINEAR_RESIDUALS = 12.0
# A compressed axis of residuals is logarithmic beyond this value, which is near the outlier cutoff.
_LINEAR_PART = 2.0


def _round_numbers(low: float, high: float, most: int) -> Array:
    """Return at most `most` round numbers from low to high, about evenly spaced in log scale."""
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for leading in [(1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)]:
        numbers = np.outer(powers, leading).ravel()
        numbers = numbers[(numbers >= low * (1 - 1e-9)) & (numbers <= high * (1 + 1e-9))]
        if len(numbers) <= most:
            return numbers
    return numbers[:: -(-len(numbers) // most)]


def _set_ticks(axis: Any, ticks: Array) -> None:
    # Matplotlib labels the minor ticks of a short logarithmic axis, and they overlap.
    axis.set_ticks([], minor=True)
    labels = [f"{tick:g}".replace("-", "\N{MINUS SIGN}") for tick in ticks]
    axis.set_ticks(ticks, labels)


def scale_alpha_axis(ax: Any, alphas: Array, most_ticks: int = 6) -> None:
    """Make the x axis logarithmic, with room for alpha = 0 if it occurs."""
    positive = alphas[alphas > 0]
    if not len(positive):
        return
    low, high = positive.min(), positive.max()
    ticks = _round_numbers(low, high, most_ticks)
    if len(ticks) < 2:
        ticks = np.unique([float(f"{end:.3g}") for end in (low, high)])
    if len(positive) == len(alphas):
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=low, linscale=0.3 * max(np.log10(high / low), 1))
        ticks = np.append(0, ticks)
    _set_ticks(ax.xaxis, ticks)


def compress_tails(axis: Any, values: Array, linear_up_to: float, linear_part: float) -> None:
    """Use a symmetric logarithmic axis if a few huge values would squash all the others."""
    largest = np.abs(values).max(initial=0.0)
    if largest <= linear_up_to:
        return
    # However far the tails reach, the linear part keeps about a quarter of the axis.
    width = max(np.log10(largest / linear_part) / 3, 0.4)
    getattr(axis.axes, f"set_{axis.axis_name}scale")(
        "symlog", linthresh=linear_part, linscale=width
    )
    # Leave a gap after the tick that ends the linear part, and allow one just past the data.
    gap = max(2, (largest / linear_part) ** 0.1)
    sizes = np.append(linear_part, _round_numbers(gap * linear_part, 1.2 * largest, 4))
    ticks = np.concatenate([-sizes[::-1], [0], sizes])
    _set_ticks(
        axis, ticks[(ticks >= 1.2 * values.min(initial=0)) & (ticks <= 1.2 * values.max(initial=0))]
    )
    axis.set_label_text(f"{axis.get_label_text()}\n(log scale beyond {linear_part:g})")


def scale_residuals(ax: Any, residuals: Array) -> None:
    """Choose the y axis for standardised residuals."""
    shown = np.append(residuals, [-_LINEAR_PART, _LINEAR_PART])
    compress_tails(ax.yaxis, shown, _LINEAR_RESIDUALS, _LINEAR_PART)
