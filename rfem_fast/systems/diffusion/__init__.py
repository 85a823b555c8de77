"""The scalar equation of a `Problem`: diffusion, reaction and transport."""
