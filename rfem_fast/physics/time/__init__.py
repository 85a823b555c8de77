"""Data that change in time, and capacities that change with u."""
