# Run by peers.py: lmtp's sequentially doubly robust risks, with logistic models and one fold.
suppressMessages(library(lmtp))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
periods <- seq_len(as.integer(arguments[2])) - 1

# One row a person. Whoever is lost in a period has its outcome, and is censored in the next.
wide <- data.frame(x = rows$x[rows$time == 0])
ids <- rows$id[rows$time == 0]
had_event <- rep(FALSE, length(ids))
before <- NULL
for (period in periods) {
  now <- rows[rows$time == period, ]
  now <- now[match(ids, now$id), ]
  lost <- is.na(now$id) & !had_event
  if (!is.null(before)) {
    newly <- lost & !is.na(before$id)
    now[newly, c("marker", "treated")] <- before[newly, c("marker", "treated")]
  }
  had_event <- had_event | now$event %in% 1
  wide[[paste0("L_", period)]] <- now$marker
  wide[[paste0("A_", period)]] <- now$treated
  wide[[paste0("C_", period)]] <- as.integer(!lost)
  wide[[paste0("Y_", period)]] <- ifelse(had_event, 1, now$event)
  before <- now
}

risk <- function(shift) {
  fit <- lmtp_sdr(
    wide, paste0("A_", periods), paste0("Y_", periods),
    baseline = "x", time_vary = as.list(paste0("L_", periods)), cens = paste0("C_", periods),
    shift = shift, outcome_type = "survival", mtp = FALSE, folds = 1, k = 1,
    learners_outcome = "SL.glm", learners_trt = "SL.glm"
  )
  1 - as.data.frame(tidy(fit))$estimate
}

set.seed(1)
taken <- system.time(found <- suppressWarnings(c(risk(static_binary_on), risk(static_binary_off))))
cat(sprintf(
  '{"seconds": %f, "always": %f, "never": %f}\n', sum(taken[1:2]), found[1], found[2]
))
