"""Equal steps for diffusion."""
