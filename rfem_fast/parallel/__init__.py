"""Internal: distributed meshes and solves on PETSc and MPI. Nothing serial imports this."""
