"""Guaranteed bounds on the error of a `Problem`, and on its fluxes and means."""
