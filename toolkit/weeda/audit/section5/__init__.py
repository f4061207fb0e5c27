"""Section 5: the printed example beside the exact one, and the search for what separates them."""
