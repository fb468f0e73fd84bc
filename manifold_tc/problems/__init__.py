"""One formulation a file: cost, gradient, and a Hessian or prox."""
