"""What the format of a pack defines: all that unpacking must do. Each coding's reader stands beside its writer."""
