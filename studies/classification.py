"""Classify subjects from their coefficients, with cross-validation and a permutation p.

A subject's visits are averaged, so nobody is in both a training and a test fold. Nothing is chosen
or scaled by looking at the labels; put any such step of your own inside the folds. Settle the
settings before you run this: the best of several tries is no longer an honest accuracy.
"""

import sys

from sklearn.model_selection import StratifiedKFold, permutation_test_score
from sklearn.svm import SVC

import morpho

STORE = "morpho-demo/demo.morpho"  # made by `morpho demo`; make your own with `morpho add`
LABEL = "group"  # a column that is the same at all of a subject's visits
BANDWIDTH = 0.001
RIBBON = True  # use the vector from white to pial, which holds thickness; False uses their shapes
PENALTY = 100.0  # the support vector machine's C, for features in mm
FOLDS = 5
PERMUTATIONS = 199  # the least p is 1 / (1 + this)
SEED = 0


def main(store):
    cohort = morpho.Cohort.open(store, progress=True)
    model = cohort.model(BANDWIDTH)  # the common space never sees a label
    if RIBBON:
        features = model.features(surface="pial") - model.features(surface="white").to_numpy()
    else:
        features = model.features()

    column = cohort.table.set_index(["subject", "visit"])[LABEL].reindex(features.index).dropna()
    if (column.groupby("subject").nunique() > 1).any():
        sys.exit(f"{LABEL} changes between a subject's visits. Choose one that does not.")
    labels = column.groupby("subject").first().astype(str)
    rows = features.groupby("subject").mean().loc[labels.index].to_numpy(float)
    folds = min(FOLDS, labels.value_counts().min())

    # A linear machine needs only inner products, each of which involves two subjects alone.
    accuracy, shuffled, p = permutation_test_score(
        SVC(kernel="precomputed", C=PENALTY, class_weight="balanced"),
        rows @ rows.T,
        labels.to_numpy(),
        cv=StratifiedKFold(folds, shuffle=True, random_state=SEED),
        scoring="balanced_accuracy",
        n_permutations=PERMUTATIONS,
        random_state=SEED,
    )
    sizes = ", ".join(f"{count} {name}" for name, count in labels.value_counts().items())
    print(f"Subjects: {sizes}. Features: {rows.shape[1]:,}.")
    print(f"Balanced accuracy on held-out subjects: {accuracy:.0%}")
    print(f"With shuffled labels: {shuffled.mean():.0%}; p = {p:.3g} ({PERMUTATIONS} permutations)")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else STORE)
