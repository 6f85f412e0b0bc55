"""Derivatives of NumPy callbacks: what the user gives, and differences for the rest."""
