"""From an equation, a law and a boundary condition to a closed form that has been substituted back."""
