"""A batch comes in: it is decoded, checked against earlier ones, valued and committed."""
