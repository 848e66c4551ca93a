"""Choosing places: the constraints, the aims, the search, and the evidence."""
