"""Phase-type laws to any number of digits, by matrix exponentials. Every error is proved."""
