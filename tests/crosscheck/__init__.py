"""Whole problems, drawn at random and held against what must be true."""
