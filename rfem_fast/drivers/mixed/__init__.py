"""Stokes flow and elasticity: their steady system, its result, and elastic modes."""
