"""A run from files to files: its work folder, its processes, and what it needs of the machine."""
