"""Running the codecs on files and folders: finding the sources, protecting existing files, and sharing out the jobs."""
