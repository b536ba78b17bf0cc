"""Each measure in the words of a paper's methods, from its stored settings."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from morpho.report.blocks import joined

_THICKNESS = {
    "wfs": "the distance between the white and pial series at the same point of the sphere",
    "paired": "the distance between matching vertices of the white and pial meshes",
    "closest": "the mean of the two least distances between the white and pial meshes",
}
_DISTANCES = "of the distances dᵢ and dₒ to the white and pial surfaces, with ρ² = 3 mm²"
_DENSITY = {
    "distance": f"exp(−((dᵢ + dₒ)/2)² / 2ρ²) {_DISTANCES}",
    "product": f"exp(−(dᵢ² + dₒ²) / 2ρ²) {_DISTANCES}",
    "fraction": "the share of each voxel that lies between the white and pial surfaces",
}
_CHANGE = {
    "rate": "the least-squares slope over {time}",
    "percent": "100 times the least-squares slope over {time}, divided by the subject's mean",
    "log": "100 times the least-squares slope of the logarithm over {time}",
    "difference": "the second visit less the first",
}
_SPACES = {"native": "each scan's own space", "common": "the common space"}
_UNSAID = ("type", "custom", "_attributes")
_SHAPES = {
    "Area": {
        "absolute": "the area element{}",
        "relative": "the area element{} divided by its total area",
    },
    "Jacobian": {
        "ratio": "the area element{} divided by the template's",
        "dilatation": "the area element{} divided by the template's, less 1",
        "log": "the logarithm of the ratio of the area element{} to the template's",
    },
    "Curvature": {
        "mean": "the mean curvature{}",
        "gaussian": "the Gaussian curvature{}",
        "max": "the greater principal curvature{}",
        "min": "the lesser principal curvature{}",
    },
    "Displacement": {
        "normal": "the outward displacement{} from the template's",
        "vector": "the displacement vector{} from the template's",
    },
    "LocalVolume": {"absolute": "the area element of the middle surface times thickness"},
}


def definitions(spec: dict[str, Any]) -> Iterator[str]:
    """Sentences that define a measure, after those of the measures inside it."""
    for value in spec.values():
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict) and inner.keys() & {"type", "custom"}:
                yield from definitions(inner)
    kind, fwhm = spec.get("type"), spec.get("fwhm")
    smoothed = f", smoothed to {fwhm:g} mm FWHM" if fwhm else ""
    if kind == "Thickness":
        yield f"Thickness was {_THICKNESS[spec['method']]}, in {_SPACES[spec['space']]}{smoothed}."
    elif kind == "Density":
        scales = [f"{scale:g}" for scale in spec["scales"]]
        yield (
            f"Gray matter density ({spec['model']} model) was {_DENSITY[spec['model']]}, on a "
            f"{spec['voxel_size']:g} mm grid{smoothed}. It was measured at the registration "
            f"scale{'s' * (len(scales) > 1)} {joined(scales)}, on a line from each scan's affine "
            "registration (0) to the template (1)."
        )
    elif kind == "SampledDensity":
        yield f"Density was read off each scan's own {spec['surface']} surface."
    elif kind == "Change":
        visits = f" (visits {joined(spec['visits'])})" if spec["visits"] else ""
        change = _CHANGE[spec["kind"]].format(time=spec["time"])
        yield f"Each subject's change was {change}{visits}."
    elif kind == "Asymmetry":
        index = "(left − right)/(left + right)" if spec["kind"] == "index" else "left − right"
        yield f"Asymmetry was {index}, at mirrored points."
    elif kind == "Maps":
        floor = spec["threshold"]
        least = "" if floor is None else f", and tested where their mean is at least {floor:g}"
        yield f"The maps “{spec['maps']}” were made elsewhere and imported{smoothed}{least}."
    elif kind == "Outcome":
        yield f"The outcome was the column “{spec['column']}” of the cohort's table."
    elif shape := _SHAPES.get(kind or "", {}).get(spec.get("kind", "")):
        space = _SPACES[spec.get("space", "common")]
        surface = f" of the {spec['surface']} surface" if "surface" in spec else ""
        yield f"The measure was {shape.format(surface)}, in {space}{smoothed}."
    elif kind != "Joint":
        fields = {k: v for k, v in spec.items() if k not in _UNSAID and v is not None}
        settings = ", ".join(f"{name}={value!r}" for name, value in fields.items())
        code = f"morpho.{kind}({settings})" if kind else f"the user's {spec['custom']}({settings})"
        yield f"The measure was {code}."
