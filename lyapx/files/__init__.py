"""Reading and writing FITS, HDF5, INI and text."""
