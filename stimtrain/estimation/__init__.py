"""What is believed: connectivity and plasticity, inferred from recordings."""
