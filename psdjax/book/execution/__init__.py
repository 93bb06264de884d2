"""Cut a book into parts, and run them here or on a cluster."""
