"""One script for each library. Each runs in a process of its own, and prints one JSON line."""
