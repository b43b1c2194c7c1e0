"""The 1D, cross and 3D power spectra of the Lyman-α forest."""
