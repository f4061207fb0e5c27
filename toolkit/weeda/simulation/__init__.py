"""Any strategy under any law, by exact event simulation (the end of section 3)."""
