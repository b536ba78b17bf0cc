"""The published study: compare voxel-based morphometry with cortical thickness.

One contrast is tested on thickness, and on gray matter density at each scale from affine (0) to
full (1) registration. The corrected p-values allow for that search over scales, which the published
ones do not.
"""

import sys

import morpho

STORE = "morpho-demo/demo.morpho"  # made by `morpho demo`; make your own with `morpho add`
NAME = "vbm-vs-thickness"  # the results are stored under this name
FORMULA = "group + age"
CONTRAST = "group: patient - control"
BANDWIDTH = 1e-4
DENSITY = morpho.Density(model="distance", fwhm=10)  # "fraction" is what SPM and CAT12 estimate
REPORT = "vbm_vs_thickness.html"
MAPS = "vbm_vs_thickness_maps"  # a folder of files for viewers
SETTINGS = {}  # further arguments of morpho.Study, such as {"correction": "tfce"}


def main(store):
    cohort = morpho.Cohort.open(store, progress=True)
    study = morpho.Study(cohort, NAME, FORMULA, CONTRAST, bandwidth=BANDWIDTH, **SETTINGS)

    comparison = study.compare_vbm_thickness(DENSITY)
    print(comparison.summary())
    print("\nVBM by scale:")
    print(comparison.trajectory.to_string(float_format="{:.3g}".format))
    print("\nOverlap with thickness, by the surface on which VBM is read:")
    print(comparison.overlap.round(3).to_string())

    # "distance" density falls as the cortex thickens and "fraction" rises, so report both.
    correlation = study.correlate_density_thickness(["distance", "fraction"], fwhm=DENSITY.fwhm)
    print(f"\n{correlation.summary()}")

    comparison.export(MAPS)
    print(f"\nThe maps are in {MAPS}, and the report is {study.report(REPORT)}.")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else STORE)
