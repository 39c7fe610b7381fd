"""What every page is made of: markup, charts, pictures and their style."""
