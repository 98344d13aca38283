"""What the format defines: all that a smoe decoder must do. It never imports `encoder`."""
