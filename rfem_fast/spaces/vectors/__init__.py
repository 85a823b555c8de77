"""Vector spaces and functions, as wrappers of one scalar one for each component."""
