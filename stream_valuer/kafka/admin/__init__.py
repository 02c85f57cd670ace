"""Changes that an operator makes to a group on purpose."""
