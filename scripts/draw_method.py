"""Draw the picture on the manual's page about the scheduled loans' method.

Run `python -m scripts.draw_method` from the root of a clone, with the `plot` extra installed.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

from psdjax.numerics.quadrature.ramps import DENSITY, whole_ramp

PICTURE = Path(__file__).parents[1] / "docs/images/ramp.png"
NODES = np.arange(-16, 17)


def main() -> None:
    """Draw a step's weights on the nodes, and the error of each way to weigh it."""
    jax.config.update("jax_enable_x64", True)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")

    threshold, fine = 0.4, np.linspace(-7, 7, 701)
    near = NODES[abs(NODES) <= 7]
    left.plot(fine, fine > threshold, color="C1", label="the step")
    left.plot(fine, whole_ramp(fine - threshold), color="C0", linewidth=1, label="its ramp")
    left.plot(near, whole_ramp(near - threshold), "o", color="C0", label="the nodes' weights")
    left.set(title="A threshold between two nodes", xlabel="node", ylabel="weight")
    left.legend(frameon=False)

    thresholds = np.linspace(-3, 3, 601)
    chances, distances = norm.pdf(NODES, scale=DENSITY), NODES - thresholds[:, None]
    exact = norm.sf(thresholds, scale=DENSITY)
    for weights, colour, label in (
        (distances > 0, "C1", "the step, sampled at the nodes"),
        (np.asarray(whole_ramp(distances)), "C0", "the ramp"),
    ):
        errors = abs(weights @ chances - exact)
        right.semilogy(thresholds, errors, color=colour, label=label)
        print(f"The largest error of {label} is {errors.max():.1e}.")
    right.set(title="The error in the chance of ending above it", ylim=(1e-10, 100))
    right.set(xlabel="the threshold's distance from the mean, in nodes")
    right.legend(frameon=False, loc="upper center", ncols=2)
    figure.savefig(PICTURE, dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    main()
