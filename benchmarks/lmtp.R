# The sequentially doubly robust estimates of R's lmtp, for the wide table that lmtp.py writes.
suppressMessages(library(lmtp))
paths <- commandArgs(trailingOnly = TRUE)
wide <- read.csv(paths[1])
periods <- seq_len(sum(startsWith(names(wide), "A_"))) - 1
treatment <- paste0("A_", periods)

policies <- list(
  "always" = function(data, name) rep(1, nrow(data)),
  "never" = function(data, name) rep(0, nrow(data)),
  "start, then as observed" = function(data, name) {
    if (name == "A_0") rep(1, nrow(data)) else data[[name]]
  },
  "always, unless marker >= 1" = function(data, name) {
    so_far <- data[paste0("L_", 0:as.integer(sub("A_", "", name)))]
    ifelse(name != "A_0" & rowSums(so_far >= 1, na.rm = TRUE) > 0, data[[name]], 1)
  }
)

set.seed(1)
rows <- lapply(names(policies), function(name) {
  fit <- lmtp_sdr(
    wide, treatment, paste0("Y_", periods),
    baseline = "x", time_vary = as.list(paste0("L_", periods)), cens = paste0("C_", periods),
    shift = policies[[name]], outcome_type = "survival", mtp = TRUE, folds = 2,
    learners_outcome = "SL.glm", learners_trt = "SL.glm.interaction", k = 1,
    control = lmtp_control(.learners_outcome_folds = 2, .learners_trt_folds = 2, .trim = 1)
  )
  found <- as.data.frame(tidy(fit))
  data.frame(intervention = name, estimate = 1 - found$estimate, se = found$std.error)
})
write.csv(do.call(rbind, rows), paths[2], row.names = FALSE)
