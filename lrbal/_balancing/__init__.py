"""From gramians to modes, Hankel singular values and the reduced model."""
