"""From a BIDS folder of T1 images to a report of VBM against thickness. Needs the t1 extra.

Run it as `python t1_to_report.py BIDS_FOLDER`. If it is stopped, it goes on where it was. Look at
each scan's picture, and leave a bad one out with `morpho exclude`, before you believe the report.
"""

import sys
from pathlib import Path

import morpho

SURFACES = "surfaces"  # the folder for the reconstructions and their pictures
STORE = "t1.morpho"
NAME = "vbm-vs-thickness"  # the results are stored under this name
FORMULA = "age + sex"  # columns of participants.tsv; add the site, if there are several
CONTRAST = "age"
RECIPE = "recommended"  # or "published", which needs far larger effects in real brains
REPORT = "t1_report.html"
SETTINGS = {}  # further arguments of morpho.Study, such as {"correction": "tfce"}


def main(images):
    scans = morpho.reconstruct(images, SURFACES, progress=True)
    print(scans[["subject", "visit", "thickness_left", "thickness_right", "problems"]].to_string())

    cohort = morpho.Cohort.open(STORE, create=True, progress=True)
    print(f"\n{cohort.add(SURFACES)}")
    print(f"\n{cohort.quality().to_string(float_format='{:.3g}'.format)}")

    study = morpho.Study(cohort, NAME, FORMULA, CONTRAST, **SETTINGS)
    print(f"\n{study.compare_vbm_thickness(recipe=RECIPE).summary()}")
    correlation = study.correlate_density_thickness(["distance", "fraction"])
    print(f"\n{correlation.summary()}")
    print(f"\nThe report is {study.report(REPORT)}, and each scan's picture is in {SURFACES}.")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(f"Give the folder of images: python {Path(sys.argv[0]).name} BIDS_FOLDER")
    main(sys.argv[1])
