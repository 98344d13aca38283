"""What the three codecs share: rate control, chunks, weights, tiling and threads."""
