"""Kirchhoff plates."""
