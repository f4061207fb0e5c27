"""Order histories: reading them as people save them, and estimating the demand that they show."""
