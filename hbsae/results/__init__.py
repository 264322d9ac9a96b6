"""What all results share: the table of estimates, printing, and the saved file."""
