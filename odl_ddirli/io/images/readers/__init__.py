"""One reader for each family of formats. It describes a file before it reads it."""
