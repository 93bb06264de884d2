"""Cut a book into parts, and run the parts in this process or on a cluster."""
