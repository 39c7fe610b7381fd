"""Users' tables in, protocols out."""
