"""Camera raws in, and DNG out."""
