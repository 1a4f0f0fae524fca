"""The names of the working models and of the columns that only this engine has."""

FIRST_TREATMENT, END_OF_DATA = "first_treatment", "end_of_data"
AT_VISITS, BETWEEN_VISITS = "_at_visits", "_between_visits"
# It marks a hazard that sees the covariates' values at time 0 alone.
GIVEN_BASELINE = "_given_baseline"

ENTRY, LAST_CHANGE = "entry_time", "last_change"
HAS_STOPPED, TIME_LEFT = "stopped_treatment", "time_left"
