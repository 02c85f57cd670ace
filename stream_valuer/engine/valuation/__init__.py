"""Live values, exact values, and settling, which swaps the first for the second."""
