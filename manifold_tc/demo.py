"""The demo behind ``manifold-tc demo``: complete a photograph from a tenth of its values."""

from __future__ import annotations

import os
import time

import numpy as np

from ._optional import require
from .api import complete
from .plots.files import figure_format, save_figure


def photograph() -> np.ndarray:
    """Matplotlib's public-domain portrait of Grace Hopper, at half size, in [0, 1]."""
    sample = require("matplotlib.cbook", "plot").get_sample_data("grace_hopper.jpg")
    with sample:
        pixels = require("matplotlib.image", "plot").imread(sample) / 255
    blocks = pixels.reshape(len(pixels) // 2, 2, -1, 2, 3)  # of 2 × 2 pixels
    return blocks.mean(axis=(1, 3))


def run(output: str | os.PathLike[str] = "demo.png") -> float:
    """Draw the input, the result and the truth in `output`, and return the test error."""
    figure_format(output)
    truth = photograph()
    hidden = np.random.default_rng(0).random(truth.shape) < 0.9
    began = time.monotonic()
    filled = complete(np.where(hidden, np.nan, truth)).fill()
    seconds = time.monotonic() - began
    error = float(np.sqrt(np.mean((filled - truth)[hidden] ** 2)))

    figure = require("matplotlib.figure", "plot").Figure(figsize=(8, 3.4), layout="constrained")
    panels = {
        "Input: 90% hidden": np.where(hidden, 0.0, truth),
        f"Result: RMSE {error:.3f}": filled.clip(0, 1),
        "Truth": truth,
    }
    for axes, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(image)
        axes.set_title(title)
        axes.set_axis_off()
    save_figure(figure, output, bbox_inches="tight")
    print(f"Test RMSE {error:.4f} on {hidden.sum():,} hidden values in [0, 1], in {seconds:.1f} s.")
    print(f"Wrote {os.fspath(output)}")
    return error
