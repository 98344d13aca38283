"""One module for each picture format. `formats.picture_files` chooses between them."""
