"""Jobs on archives of packs: packing, unpacking and verifying files and folders."""
