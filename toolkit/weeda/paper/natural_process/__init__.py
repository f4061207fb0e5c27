"""The plant left at one rate: the functions of section 2, and the exit laws (3.15) to (3.20)."""
