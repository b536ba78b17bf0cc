"""The models that `morpho.stats.inference.analyse` fits at every point."""

from morpho.stats.models.base import Model
from morpho.stats.models.correlation import (
    CorrelationDifferenceModel,
    CorrelationModel,
    ScoreCorrelationModel,
    partial_correlation,
)
from morpho.stats.models.hotelling import HotellingModel
from morpho.stats.models.linear import LinearModel
from morpho.stats.models.mixed import MixedModel

__all__ = [
    "CorrelationDifferenceModel",
    "CorrelationModel",
    "HotellingModel",
    "LinearModel",
    "MixedModel",
    "Model",
    "ScoreCorrelationModel",
    "partial_correlation",
]
