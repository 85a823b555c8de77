"""The integral of a capacity that takes u."""
