"""Choosing rows of tall matrices: pivoting, exchange, constraints, and the evidence."""
