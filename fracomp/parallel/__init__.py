"""Independent tasks, run on threads, on local processes or on any executor."""
