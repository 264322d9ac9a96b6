"""What all results share: their table, what follows from their draws, and the saved file."""
