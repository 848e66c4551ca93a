"""The kinds of source, each of which makes a reduced plant."""
