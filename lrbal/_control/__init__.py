"""Placement for feedback: LQG design, the closed-loop H2 norm, and its minimisation."""
