"""Every pipeline whose folders morpho reads, by the name that ``layout`` takes."""

from morpho.io.pipelines.bids import BIDS
from morpho.io.pipelines.cat12 import CAT12
from morpho.io.pipelines.civet import CIVET
from morpho.io.pipelines.freesurfer import FREESURFER
from morpho.io.pipelines.hcp import HCP
from morpho.io.pipelines.spharm import SPHARM_PDM

PIPELINES = {
    pipeline.name: pipeline for pipeline in (FREESURFER, BIDS, HCP, CIVET, CAT12, SPHARM_PDM)
}
