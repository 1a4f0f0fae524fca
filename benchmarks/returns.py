"""Compare the natural course on etm's sir.cont with its Aalen-Johansen estimate.

It needs Rscript, with the package etm. Patients go on and off a ventilator, and start in either.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import msinterv as msi

R = """
library(etm); data(sir.cont); save(sir.cont, file = "sir.rda")
moves <- matrix(FALSE, 3, 3); moves[1, 2:3] <- moves[2, c(1, 3)] <- TRUE
rows <- sir.cont[order(sir.cont$id, sir.cont$time), ]
fit <- etm(rows, c("0", "1", "2"), moves, "cens", 0, covariance = FALSE)
first <- c(prop.table(table(factor(rows$from[!duplicated(rows$id)], 0:2))))
time <- c(1, 2, 5, 10, 20, 30, 50, 80)
shares <- t(sapply(time, function(t) first %*% fit$est[, , max(which(fit$time <= t))]))
write.csv(data.frame(time, shares), "etm.csv", row.names = FALSE)
"""

if __name__ == "__main__":
    warnings.simplefilter("ignore", msi.MsintervWarning)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["Rscript", "-"], input=R, text=True, cwd=folder, check=True)
        rows = msi.read_table(Path(folder, "sir.rda"))
        theirs = pd.read_csv(Path(folder, "etm.csv"), index_col="time").set_axis(range(3), axis=1)
    cohort = msi.Cohort.from_stays(rows, msi.MultistateModel({0: [1, 2], 1: [0, 2]}), stop="time")
    result = msi.estimate(cohort, {"as observed": msi.NaturalCourse()}, theirs.index)
    tables = (result.for_estimand("occupation", outcome=state).to_frame() for state in theirs)
    ours = pd.concat([each.set_index("time")["estimate"] for each in tables], axis=1, keys=range(3))
    print(pd.concat({"msinterv": ours, "etm": theirs}, axis=1).round(4))
    print(f"Largest difference: {abs(ours.to_numpy() - theirs.to_numpy()).max():.4f}")
