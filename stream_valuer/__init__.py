"""What each document in a retrieval corpus is worth, continuously."""
