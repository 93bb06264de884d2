"""The papers' empirical methods, for the user's own data. They need the extra `study`."""
