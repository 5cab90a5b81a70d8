"""What an equation is, whatever steps are taken: orders, initial data, mass, right-hand side and Jacobian."""
