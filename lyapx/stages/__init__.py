"""The recipes that join files and mathematics, under MPI."""
