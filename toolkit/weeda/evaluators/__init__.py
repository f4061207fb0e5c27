"""From a strategy to its cost r and its relative values v."""
