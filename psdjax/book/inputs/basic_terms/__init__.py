"""Read the columns that any loan has, whether it is scheduled or continuous."""
