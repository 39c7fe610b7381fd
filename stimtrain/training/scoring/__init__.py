"""What is measured for people to read. Only this folder reads a simulator's truth."""
