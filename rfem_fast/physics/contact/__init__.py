"""Assemblies: the sides that meet, and the heat that crosses them."""
