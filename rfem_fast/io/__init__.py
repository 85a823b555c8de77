"""Internal: mesh files, result files and plots."""
