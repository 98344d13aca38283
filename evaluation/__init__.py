"""Measuring the codecs: quality metrics, rate-distortion curves, speed, and the figures of `inspect`."""
