"""What packing is free to change: finding the sensor's stream and a guide, and choosing how to store each part."""
