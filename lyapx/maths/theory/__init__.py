"""Cosmology and models of the forest's power spectra."""
