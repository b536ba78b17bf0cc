"""The folders that surface pipelines write, one module per pipeline."""

from morpho.io.pipelines.discovery import discover
from morpho.io.pipelines.loading import load_scan
from morpho.io.pipelines.records import Discovery, PartData, ScanData, ScanFiles

__all__ = ["Discovery", "PartData", "ScanData", "ScanFiles", "discover", "load_scan"]
