"""Any exact law to any number of digits, by quadrature. The error of the mesh is estimated, not proved."""
