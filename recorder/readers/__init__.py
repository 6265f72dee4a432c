"""ResolvedModel readers: SBML, Antimony and BioNetGen networks become a `ResolvedModel`."""

from recorder.readers.read import read_model

__all__ = ["read_model"]
