"""Vectors and matrices of which each MPI rank holds a piece. docs/mpi.md has the rules."""
