"""One reader and one writer for every table that psdjax takes. Nothing here knows any column."""
