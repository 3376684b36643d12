"""Our own file formats: problem files and saved designs."""
