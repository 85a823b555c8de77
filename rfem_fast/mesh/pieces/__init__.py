"""What the library asks of a mesh that may be one MPI rank's piece of a larger one."""
