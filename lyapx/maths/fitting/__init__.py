"""Fits of a theory's parameters to a measurement: the χ², its minimum, and the posterior."""
