"""The checks that refuse an analysis, or that give its warnings."""
