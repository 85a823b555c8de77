"""Internal: Krylov loops, multigrid and preconditioners. Sparse matrices in, vectors out."""
