"""What the format defines: all that a slic decoder must do. It never imports `encoder`."""
