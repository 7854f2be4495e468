"""Elements as rows, operators on rows, checks, archives and threads."""
