"""Functions on triangles whose slopes are continuous too."""
