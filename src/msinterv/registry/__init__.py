"""From a registry's raw tables to a cohort. What holds on a day rests on the records up to it."""
