"""The public solvers: check the arguments, describe the equation, pick the integrator."""
