"""Ranks, row layouts and tall matrices. Only this layer imports mpi4py."""
