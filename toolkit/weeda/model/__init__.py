"""The plant, its data and its strategies (section 1)."""
