"""SBML, read with libSBML."""
