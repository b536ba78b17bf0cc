"""A study's definition, with each setting declared once. Importing this loads no NumPy.

`Study`'s keywords, the command line's flags, the stored form and the report all follow from it.
"""

from collections.abc import Collection
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from morpho.errors import StoreError
from morpho.stats.corrections import CORRECTIONS, COVERAGE, VARIANCES

SPACES = ("auto", "pipeline", "procrustes")
SURFACES, INFERENCE = "Surfaces", "Inference"


def setting(
    default: Any, group: str, help: str, choices: Collection[str] = (), earlier: Any = ...
) -> Any:
    """Declare a setting. ``earlier`` is what studies did before it existed, if not ``default``."""
    earlier = default if earlier is ... else earlier
    facts = {"group": group, "help": help, "choices": tuple(choices), "earlier": earlier}
    return field(default=default, metadata=facts)


@dataclass(frozen=True)
class Definition:
    """The arguments of `Study`, and the conditions of its cohort. Reading one runs no code."""

    formula: str
    contrast: str | None
    conditions: tuple[str, ...]
    bandwidth: float = setting(
        1e-4, SURFACES, "Of the series; larger is smoother, and 0 is unsmoothed."
    )
    degree: int | str = setting(
        "auto", SURFACES, "Of the series: a whole number, or auto for the median of the scans' own."
    )
    correction: str = setting(
        "permutation",
        INFERENCE,
        "For the search over points, hemispheres and scales. permutation is by peak.",
        CORRECTIONS,
    )
    permutations: int = setting(5000, INFERENCE, "For the corrections that resample.")
    seed: int = setting(0, INFERENCE, "Of the resampling.")
    tail: str = setting(
        "two-sided",
        INFERENCE,
        "Which signs of the contrast count.",
        ("two-sided", "greater", "less"),
    )
    cluster_threshold: float = setting(0.001, INFERENCE, "The uncorrected p that forms clusters.")
    blocks: str | None = setting(
        None, INFERENCE, "A column, such as site, within whose levels scans are exchanged."
    )
    whole_blocks: bool = setting(False, INFERENCE, "Exchange the blocks as units, as for families.")
    smoothness: float | str = setting(
        "residuals",
        INFERENCE,
        "For random fields: residuals, kernel (as in the papers), or a FWHM in mm.",
    )
    space: str = setting(
        "auto",
        SURFACES,
        "The common space: by each scan's own affine (pipeline), or by aligning the scans "
        "(procrustes). auto is the first if all scans have one.",
        SPACES,
    )
    sphere: int | str = setting(
        6,
        SURFACES,
        "Where surface measures are evaluated: an icosphere's level (by default 6, with 40,962 "
        "points), fsaverage5, or a sphere for each hemisphere. Imported maps keep their own.",
    )
    parts: tuple[str, ...] | None = setting(
        None, SURFACES, "Such as left. By default, those that most scans have."
    )
    variance: str = setting(
        "auto",
        INFERENCE,
        "Whether the test assumes that all scans vary alike. auto does so if the residuals pass a "
        "check, and is robust if they fail it.",
        VARIANCES,
        earlier="equal",
    )
    coverage: float = setting(
        COVERAGE,
        INFERENCE,
        "A point is tested on the scans that have it, if they are at least this share (0.5 to 1).",
    )
    mask: str | None = setting(
        None,
        INFERENCE,
        "Search only here: a result's id for its clusters (ID:1 for the first), a volume's file, "
        "or in Python a Mask.",
    )
    flagged: str = setting(
        "keep",
        INFERENCE,
        "What to do with the scans that quality control flags. drop leaves them out of this study.",
        ("keep", "drop"),
    )

    def additions(self) -> dict[str, Any]:
        """The settings that the first release lacked, where they differ from what it did."""
        values = {name: getattr(self, name) for name in _EARLIER}
        return {name: value for name, value in values.items() if value != _EARLIER[name]}

    def to_json(self) -> dict[str, Any]:
        """The stored form, which result ids hash. A later setting is in it only if it matters."""
        kept = {n: v for n, v in asdict(self).items() if n not in _EARLIER} | self.additions()
        return {n: list(v) if isinstance(v, tuple) else v for n, v in kept.items()}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Definition":
        given: dict[str, Any] = {n: tuple(v) if isinstance(v, list) else v for n, v in data.items()}
        try:
            return cls(**_EARLIER | given)
        except TypeError as error:
            raise StoreError(
                f"A stored study has unknown settings; upgrade morpho. ({error})"
            ) from error


SETTINGS = {each.name: each for each in fields(Definition) if each.metadata}
_FIRST_RELEASE = (
    *("bandwidth", "degree", "correction", "permutations", "seed", "tail", "cluster_threshold"),
    *("blocks", "whole_blocks", "smoothness", "space", "sphere", "parts"),
)
_EARLIER = {n: each.metadata["earlier"] for n, each in SETTINGS.items() if n not in _FIRST_RELEASE}
