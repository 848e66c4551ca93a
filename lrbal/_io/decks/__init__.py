"""The input decks of Abaqus and CalculiX."""
