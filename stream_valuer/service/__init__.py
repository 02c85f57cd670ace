"""Starting, supervising and stopping the parts of a running worker."""
