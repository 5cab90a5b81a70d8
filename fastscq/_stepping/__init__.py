"""What all solvers share: the operator in time, corrections, the chunked run and the solution."""
