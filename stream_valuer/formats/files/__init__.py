"""Read and write files. Each format has one reader, which yields batches of unchecked cells."""
