"""The slic encoder: analysis, quantisation and searches. None of it is part of the format, so it is free to change."""
