"""Solvers for systems of several fields, such as [K Bᵀ; B −C] for a vector and a pressure."""
