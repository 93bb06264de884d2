"""What a tape may have, and what psdjax adds to it. Each column is declared here, once."""
