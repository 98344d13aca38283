"""Coding files and whole folders: what may be replaced, what is finished, and who does the work."""
