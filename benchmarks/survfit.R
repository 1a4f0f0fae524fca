# Saves public cohorts as R users have them, each with survfit's state occupation: see survfit.py.
library(survival)
folder <- commandArgs(trailingOnly = TRUE)[1]

keep <- function(name, data, fit, times) {
  saveRDS(data, file.path(folder, paste0(name, ".rds")))
  at <- summary(fit, times = times)
  table <- data.frame(
    time = times, state = rep(fit$states, each = length(times)),
    estimate = c(at$pstate), se = c(at$std.err)
  )
  write.csv(table, file.path(folder, paste0(name, ".csv")), row.names = FALSE)
}

# A row for each subject's two stays. survfit takes no stay of length 0, so an illness on the last
# day comes a moment before that day's other events: this is "treatment_first".
illness_death <- function(ill, ill_time, dead, end, moment = 1e-3) {
  id <- seq_along(end)
  move <- ifelse(ill, ill_time - moment, end)
  last <- ifelse(dead, "dead", "none")
  rows <- rbind(
    data.frame(id, start = -1, stop = move, to = ifelse(ill, "ill", last)),
    data.frame(id, start = move, stop = end, to = last)[ill, ]
  )
  survfit(Surv(start, stop, factor(to, c("none", "ill", "dead"))) ~ 1, rows, id = id)
}

rows <- tmerge(
  myeloid[c("id", "trt")], myeloid, id = id,
  death = event(futime, death), sct = event(txtime), transplanted = tdc(txtime)
)
rows$event <- factor(pmax(rows$sct, 2 * rows$death), 0:2, c("none", "SCT", "death"))
keep("myeloid", rows, survfit(Surv(tstart, tstop, event) ~ 1, rows, id = id), c(90, 180, 365, 730, 1460))

keep("transplant", transplant, survfit(Surv(futime, event) ~ 1, transplant), c(30, 90, 180, 365, 730))

keep("mgus2", mgus2, with(mgus2, illness_death(pstat == 1, ptime, death == 1, futime)), c(12, 60, 120, 240))

keep(
  "rotterdam", rotterdam, with(rotterdam, illness_death(recur == 1, rtime, death == 1, dtime)),
  c(365, 1095, 1826, 3652)
)

# Those who start without ventilation (state 0), and are never taken off it (state 1).
data(sir.cont, package = "etm")
sir <- subset(sir.cont, !id %in% id[to == "0"] & id %in% id[!duplicated(id) & from == 0])
start <- ave(sir$time, sir$id, FUN = function(time) c(0, head(time, -1)))
fit <- survfit(Surv(start, time, factor(to, c("cens", "1", "2"))) ~ 1, sir, id = id)
keep("sir.cont", sir, fit, c(3, 5, 10, 20, 30))
