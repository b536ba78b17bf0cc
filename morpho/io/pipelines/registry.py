"""Every pipeline whose folders morpho reads, by the name that ``layout`` takes."""

from morpho.io.pipelines.bids import BIDS
from morpho.io.pipelines.civet import CIVET
from morpho.io.pipelines.freesurfer import FREESURFER
from morpho.io.pipelines.hcp import HCP

PIPELINES = {pipeline.name: pipeline for pipeline in (FREESURFER, BIDS, HCP, CIVET)}
