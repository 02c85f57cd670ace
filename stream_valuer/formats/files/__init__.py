"""Files in and out. Each format has one reader, which yields batches and checks no cell."""
