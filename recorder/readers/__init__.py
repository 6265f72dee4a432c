"""Model readers: SBML, Antimony and BioNetGen networks become a `ResolvedModel`."""

from recorder.readers.read import read_model
from recorder.readers.source import Source, load_source

__all__ = ["Source", "load_source", "read_model"]
