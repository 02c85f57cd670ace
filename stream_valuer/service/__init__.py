"""Start, supervise and stop the threads of a worker."""
