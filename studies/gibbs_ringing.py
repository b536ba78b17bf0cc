"""Show the Gibbs ringing of plain SPHARM on a step function, and how the weighted series damps it.

The function is 1 on a band of the sphere and 0 elsewhere. More degrees narrow SPHARM's overshoot
but do not remove it. This script needs no store.
"""

import matplotlib.figure
import numpy as np

import morpho

BAND = (np.pi / 8, np.pi / 4)  # radians from the pole
SERIES = [(18, 0.01), (42, 0.001), (52, 0.0005), (78, 0.0001)]  # published degrees and bandwidths
FIGURE = "gibbs_ringing.png"


def step(angles):
    return ((BAND[0] < angles) & (angles < BAND[1])).astype(float)


def main(store=None):
    # The unit sphere is a series of degree 1, whose three harmonics are y, z and x.
    coefficients = np.sqrt(4 * np.pi / 3) * np.array([[0, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0]])
    sphere = morpho.WFSRepresentation(coefficients, bandwidth=0).to_surface()
    fit = morpho.WFSRepresentation.fit(sphere, values=step(np.arccos(sphere.sphere[:, 2])))

    angles = np.linspace(0, np.pi / 2.5, 1000)
    meridian = np.column_stack([np.sin(angles), np.zeros_like(angles), np.cos(angles)])
    figure = matplotlib.figure.Figure((7.2, 5), layout="constrained")
    panels = figure.subplots(2, (len(SERIES) + 1) // 2, sharex=True, sharey=True).ravel()
    print("Ringing: how far a series leaves the range from 0 to 1, as a share of the step.")
    print("degree  bandwidth  SPHARM  weighted")
    for axes, (degree, bandwidth) in zip(panels, SERIES, strict=False):
        plain, weighted = (fit.smooth(each, degree).evaluate(meridian) for each in (0, bandwidth))
        ringing = [max(each.max() - 1, -each.min(), 0) for each in (plain, weighted)]
        print(f"{degree:6}  {bandwidth:9g}  {ringing[0]:6.1%}  {ringing[1]:8.1%}")
        axes.plot(angles, step(angles), color="0.7", linewidth=1, label="step")
        axes.plot(angles, plain, "--", color="#d55e00", label="SPHARM")
        axes.plot(angles, weighted, color="#0072b2", label="weighted")
        axes.set_title(f"degree {degree}, bandwidth {bandwidth:g}", size=10)
    figure.legend(handles=panels[0].lines, loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel("angle from the pole (radians)", size=10)
    figure.supylabel("value", size=10)
    figure.savefig(FIGURE, dpi=200)
    print(f"\nThe profiles are drawn in {FIGURE}.")


if __name__ == "__main__":
    main()
