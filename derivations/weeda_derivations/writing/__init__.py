"""How results are written down: named parts, the paper's notation, lines and pages."""
