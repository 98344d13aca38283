"""What the format of a pack defines, which is all that unpacking must do."""
