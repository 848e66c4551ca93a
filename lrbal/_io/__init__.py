"""Users' files in, results out. Nothing is ever unpickled."""
