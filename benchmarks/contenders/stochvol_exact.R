# stochvol's exact sampler under the priors of benchmarks/agreement.py. The command line names the function and the
# number of draws. Reads the returns from standard input, and prints the draws as CSV. There is no mean, because with
# one the draws of stochvol 3.2.9 depend on the mean's starting value.
suppressMessages(library(stochvol))

WARMUP <- 10000
THINNING <- 10

arguments <- commandArgs(trailingOnly = TRUE)
returns <- scan(file("stdin"), quiet = TRUE)

set.seed(0)
fit <- match.fun(arguments[1])(
  returns, draws = as.integer(arguments[2]), burnin = WARMUP, thin = THINNING, keeptime = "last", quiet = TRUE,
  priormu = c(0, 3), priorphi = c(20, 1.5), priorsigma = 1, priorrho = c(4, 4),
  priornu = if (arguments[1] == "svtlsample") 0.1 else 0,
  expert = list(correct_model_misspecification = TRUE)
)
write.csv(as.matrix(fit$para[[1]]), stdout(), row.names = FALSE)
