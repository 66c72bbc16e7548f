"""In a checkout, this finds ``recipes/``. An installation has that folder here instead."""

from pathlib import Path

__path__ = [str(Path(__file__).parents[1] / "recipes")]
