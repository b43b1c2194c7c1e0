"""Models of the power spectra.

A *theory* (base.py) is what is compared with the data: the built-in FluxPower (p3d.py) with its terms
(terms/), or the user's function (function.py). Its *fiducial* is a smooth P3D, about which bands are
expanded and from which the covariance takes its shape. Its *cosmology* gives the distances.
"""
