"""The page that an analyst sends on: `report.html`, built from a run's folder alone."""

from torchsne._report.page import write_report

__all__ = ["write_report"]
