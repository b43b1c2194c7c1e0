"""Synthetic surveys with a known power spectrum."""
