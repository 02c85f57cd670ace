"""Read and check documents, queries and changes from files, messages and arrays; export tables."""
