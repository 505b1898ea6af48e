"""What a search returns: `Result`, `Status`, and their text and tables."""
