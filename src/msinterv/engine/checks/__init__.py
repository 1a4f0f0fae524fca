"""Support, calibration, limits and cautions: what the user must be warnings."""
