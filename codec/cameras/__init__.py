"""The codings in which cameras store their sensor data."""
