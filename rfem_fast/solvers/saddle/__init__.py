"""Solvers for the system [K Bᵀ; B −C] of a vector field and a pressure."""
