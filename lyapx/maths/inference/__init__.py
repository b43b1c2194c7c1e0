"""Quadratic likelihoods, their changes of basis, and fits."""
