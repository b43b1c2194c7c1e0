"""Functions of arrays: no MPI, no files and no config parser."""
