"""A comparison's explanation of its clusters, as a table and in sentences."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from morpho.errors import joined
from morpho.schema.results import Explained
from morpho.stats.causes import CAUSES

AMOUNTS = (*CAUSES, "difference")
_COLUMNS = [
    *(
        "measure",
        "cluster",
        "part",
        "x",
        "y",
        "z",
        "size",
        "scale",
        "shared",
        "cause",
        "gray_matter",
    ),
    *(f"{name}{end}" for name in AMOUNTS for end in ("", "_low", "_high")),
    *("sentence", "result"),
]
_WORDS = {
    "thickness": ("thicker cortex", "thinner cortex"),
    "area": ("a larger area", "a smaller area"),
    "position": ("where the cortex lies (misregistration or folding)",) * 2,
}


def table_of(clusters: Sequence[Explained]) -> pd.DataFrame:
    """See `Comparison.explain`."""
    rows = [
        [
            *(each.measure, each.cluster, each.part, *each.place, each.size, each.scale),
            *(each.shared, next(iter(each.causes), "unclear"), each.gray_matter),
            *(
                effect + side * margin
                for effect, margin in zip(each.effects, each.margins, strict=True)
                for side in (0, -1, 1)
            ),
            *(sentence(each), each.result),
        ]
        for each in clusters
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def name_of(cluster: Explained) -> str:
    place = ", ".join(str(round(value)) for value in cluster.place)
    return f"{cluster.measure} at ({place})"


def sentence(cluster: Explained) -> str:
    """The cause, the amounts behind it, and what follows for the other measure."""
    shares = [100 * effect / cluster.gray_matter for effect in cluster.effects]
    margins = [100 * margin / cluster.gray_matter for margin in cluster.margins]
    words = [_WORDS[cause][shares[CAUSES.index(cause)] < 0] for cause in cluster.causes]
    verdict = f"comes from {words[0]}" if words else "has no one sure cause"
    if words[1:]:
        verdict += f", and less surely from {joined(words[1:])}"
    digits = 1 if max(map(abs, shares)) >= 1 else 2  # a slope may be a small share
    amounts = [
        f"{share:+.{digits}f} ± {margin:.{digits}f} % from {cause}"
        for cause, share, margin in zip(CAUSES, shares, margins, strict=False)
        if share or margin
    ]
    return (
        f"The cluster of {name_of(cluster)} {verdict}. The contrast changes gray matter there by "
        f"{shares[-1]:+.{digits}f} %: {joined(amounts) or 'nothing varies'}. {_moral(cluster)}"
    ).strip()


def _moral(cluster: Explained) -> str:
    of_thickness, cause = cluster.part != "volume", next(iter(cluster.causes), None)
    if of_thickness and cause not in (None, "thickness") and "thickness" not in cluster.causes:
        return "The meshes' own thickness does not surely differ, so shape may be passing for it."
    if cluster.shared:
        return f"{'VBM' if of_thickness else 'Thickness'} finds it too."
    if of_thickness:
        noisy = max(cluster.margins[1:3]) > cluster.margins[0]
        return f"VBM misses it{'; area and position vary more between people' * noisy}."
    if cause in ("area", "position"):
        return f"Thickness is blind to {cause}, and finds nothing here."
    return "The test of thickness does not reach significance here."
