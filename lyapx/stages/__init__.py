"""The four stages, which join files and mathematics under MPI, and what they alone use."""
