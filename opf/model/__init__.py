"""The grid as a nonlinear program: its variables, constraints and costs."""
