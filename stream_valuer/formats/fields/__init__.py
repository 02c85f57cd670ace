"""The rules for one field, in any format: names, paths, lists, times and vectors."""
