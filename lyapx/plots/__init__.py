"""Figures of a run, drawn with no display."""
