"""What users call: an estimate, timing profiles, sensitivity and identification."""
