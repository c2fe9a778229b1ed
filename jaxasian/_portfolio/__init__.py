"""Many contracts at once: books and calibration."""
