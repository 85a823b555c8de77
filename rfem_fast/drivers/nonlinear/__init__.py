"""Solves for data that depend on u."""
