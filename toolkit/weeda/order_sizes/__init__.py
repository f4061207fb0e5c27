"""Order-size laws F."""
