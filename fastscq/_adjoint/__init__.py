"""Gradients of an error-controlled solution, by the adjoint of its steps."""
