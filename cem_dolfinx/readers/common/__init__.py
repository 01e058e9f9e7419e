"""What all readers share: encodings, numerals, checks, and a field as its file holds it."""
