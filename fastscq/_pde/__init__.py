"""Time-fractional diffusion: spaces, linear solvers and the stepper."""
