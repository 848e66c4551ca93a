"""Files that lrbal writes and reads back: whole or not at all, and on any number of ranks."""
