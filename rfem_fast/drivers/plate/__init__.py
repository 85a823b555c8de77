"""Plates: their steady system, its result, and their modes of vibration."""
