"""Files, messages and arrays in; checked documents, queries and changes out. Also exports."""
