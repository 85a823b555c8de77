"""Vectors and matrices of which each MPI rank holds a piece. docs/development.md has the rules."""
