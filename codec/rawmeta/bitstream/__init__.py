"""What the format defines: all that a rawmeta decoder must do. It never imports `encoder`."""
