"""Work on files and archives."""
