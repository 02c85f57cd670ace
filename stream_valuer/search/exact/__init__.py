"""The true order of the documents, by brute force."""
