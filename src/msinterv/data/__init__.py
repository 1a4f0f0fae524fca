"""From tables to a validated cohort."""
