"""What people read: reports, the status, statements and pruning."""
