"""Effects by covariate, predictions for new patients, and a learned rule."""
