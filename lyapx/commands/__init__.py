"""Arguments and exit codes of the executables."""
