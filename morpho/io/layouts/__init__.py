"""The folders that surface pipelines write, one module per pipeline."""

from morpho.io.layouts.discovery import discover
from morpho.io.layouts.loading import load_scan
from morpho.io.layouts.records import Discovery, PartData, ScanData, ScanFiles

__all__ = ["Discovery", "PartData", "ScanData", "ScanFiles", "discover", "load_scan"]
