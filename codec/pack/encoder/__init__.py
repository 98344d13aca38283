"""What packing is free to change: reading the sensor stream, finding a guide, and choosing how to store each part."""
