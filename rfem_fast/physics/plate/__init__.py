"""Thin plates that bend: the statement, the supports, the terms, and what follows from a solve."""
