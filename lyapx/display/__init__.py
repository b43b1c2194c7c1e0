"""Showing labelled arrays: tables as text and HTML, and drawings on given axes.

It imports nothing else of lyapx but its error, so results can show themselves. Only the modules that draw
import Matplotlib, and results load those when they are asked to plot.
"""
