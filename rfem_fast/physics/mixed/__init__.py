"""Stokes flow and elasticity, which share one system for a vector field and a pressure."""
