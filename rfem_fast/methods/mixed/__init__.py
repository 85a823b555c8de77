"""The pairs of spaces for a vector field and a pressure, and their recoveries."""
