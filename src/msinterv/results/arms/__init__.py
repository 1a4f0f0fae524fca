"""The followers of each strategy, described as the arms of a trial are."""
