"""What is computed from a model: PDs, their accuracy, indices, spreads and ratings (report 3.4 to 6)."""
