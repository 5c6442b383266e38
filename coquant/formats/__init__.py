"""What the solver and the kernels must agree on: levels, layouts and the site transform."""
