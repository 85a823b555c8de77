"""Stokes flow and elasticity, as block systems with a pressure."""
