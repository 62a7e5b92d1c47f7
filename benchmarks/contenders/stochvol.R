# stochvol (Kastner 2016; Hosszejni and Kastner 2021). Does the job named on the command line, on the returns that it
# reads from standard input, and prints the draws under the names of benchmarks/models.py.
suppressMessages(library(stochvol))

WARMUP <- 1000
DRAWS <- c(plain = 50000, leverage = 30000)

job <- commandArgs(trailingOnly = TRUE)
returns <- scan(file("stdin"), quiet = TRUE)

run <- function(sampler, ...) {
  fit <- sampler(
    returns, draws = DRAWS[[job]], burnin = WARMUP, designmatrix = "ar0", keeptime = "last", quiet = TRUE, ...
  )
  data.frame(as.matrix(fit$para[[1]]), mean = as.numeric(fit$beta[[1]]))
}

# Every default, among them the mixture approximation.
plain <- function() {
  with(run(svsample), list(mean = mean, level = mu, phi = phi, sigma = sigma))
}

# Without the correction, the approximation moves rho by more than two standard deviations. The log variance is
# 2 (beta0 + beta1 x). Like the priors of the others, these are flat where the posterior lies.
leverage <- function() {
  draws <- run(
    svlsample, priorbeta = c(0.036, 1), priormu = c(-0.572, 2), priorsigma = 4, priorphi = c(1, 1), priorrho = c(1, 1),
    expert = list(correct_model_misspecification = TRUE)
  )
  with(draws, list(mu = mean, beta0 = mu / 2, beta1 = sigma / 2, phi = phi, rho = rho))
}

set.seed(0)
spent <- system.time(draws <- match.fun(job)())
seconds <- spent[["user.self"]] + spent[["sys.self"]]
columns <- sprintf('"%s": [%s]', names(draws), sapply(draws, paste, collapse = ", "))
cat(sprintf('{"%s": [{"seconds": %f, "draws": {%s}}]}\n', job, seconds, paste(columns, collapse = ", ")))
