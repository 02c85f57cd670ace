"""The `demo` command, and its data."""
