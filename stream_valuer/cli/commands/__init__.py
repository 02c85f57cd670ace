"""One function for each command. Each parses, calls and prints."""
