# An illness-death model with age and sex on every move. It prints the log-likelihood.
suppressMessages(library(msm))
panel <- read.csv(commandArgs(trailingOnly = TRUE)[1])
panel$grade[panel$died == 1] <- 3
moves <- rbind(c(0, 1, 1), c(0, 0, 1), c(0, 0, 0))
found <- msm(
  grade ~ years, subject = id, data = panel, qmatrix = moves, gen.inits = TRUE, deathexact = 3,
  covariates = ~ age + male, control = list(fnscale = nrow(panel), reltol = 1e-10, maxit = 1000)
)
stopifnot(found$opt$convergence == 0, found$foundse)
cat(sprintf("%.4f\n", logLik(found)))
