"""The error-controlled integrator: Runge-Kutta convolution quadrature on Radau IIA, with the memory in modes."""
