# stochvol's exact sampler under the priors of benchmarks/agreement.py. The command line names the function, the mean
# ("zero" or "constant") and the number of draws. Reads the returns from standard input, and prints the draws as CSV.
suppressMessages(library(stochvol))

WARMUP <- 10000
THINNING <- 10

arguments <- commandArgs(trailingOnly = TRUE)
has_mean <- arguments[2] == "constant"
returns <- scan(file("stdin"), quiet = TRUE)

set.seed(0)
fit <- match.fun(arguments[1])(
  returns, draws = as.integer(arguments[3]), burnin = WARMUP, thin = THINNING, keeptime = "last", quiet = TRUE,
  designmatrix = if (has_mean) "ar0" else NA, priorbeta = c(0, 10),
  priormu = c(0, 3), priorphi = c(20, 1.5), priorsigma = 1, priorrho = c(4, 4),
  priornu = if (arguments[1] == "svtlsample") 0.1 else 0,
  expert = list(correct_model_misspecification = TRUE)
)
draws <- data.frame(as.matrix(fit$para[[1]]))
if (has_mean) draws$intercept <- as.numeric(fit$beta[[1]])
write.csv(draws, stdout(), row.names = FALSE)
