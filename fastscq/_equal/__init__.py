"""The integrator with equal steps: shifted convolution quadrature."""
