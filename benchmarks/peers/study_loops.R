# Loops over replicates, as papers write them. Usage: Rscript study_loops.R metropolis|metropolis_ew|bootstrap REPLICATES
# The data are GE(2, 1) under Type II censoring, with 24 of 30 units failing.
# The first line printed is the seconds that the loop took, and each further line is a replicate.

draw <- function(theta) sort(-log1p(-runif(30)^(1 / theta[1])))[1:24] / theta[2]

loglik <- function(u, x, total) {
  alpha <- exp(u[1]); lam <- exp(u[2]); g <- log(-expm1(-lam * x))
  24 * sum(u) - lam * total + (alpha - 1) * sum(g) + 6 * log(-expm1(alpha * g[24]))
}

# One chain of 11,000 sweeps under gamma(2, 1) priors: the mean and the HPD interval's length of alpha.
chain_of <- function(height, now, sweeps = 11000) {
  d <- length(now); moves <- matrix(rnorm(d * sweeps, sd = 0.4), d); thresholds <- matrix(-rexp(d * sweeps), d)
  current <- height(now); chain <- matrix(0, sweeps, d)
  for (sweep in seq_len(sweeps)) {
    for (j in 1:d) {
      trial <- now; trial[j] <- trial[j] + moves[j, sweep]; new <- height(trial)
      if (new - current > thresholds[j, sweep]) { now <- trial; current <- new }
    }
    chain[sweep, ] <- now
  }
  ordered <- apply(exp(chain[-(1:1000), ]), 2, sort)
  c(mean(ordered[, 1]), min(diff(ordered[, 1], lag = 9500)))
}

metropolis <- function(x) {
  total <- sum(x)
  chain_of(function(u) {
    alpha <- exp(u[1]); lam <- exp(u[2]); g <- log(-expm1(-lam * x))
    26 * sum(u) - lam * (total + 1) - alpha + (alpha - 1) * sum(g) + 6 * log(-expm1(alpha * g[24]))
  }, c(0.7, 0))
}

metropolis_ew <- function(x) {
  l <- log(x)
  chain_of(function(u) {
    alpha <- exp(u[1]); z <- exp(u[2]) * (u[3] + l); y <- exp(z); g <- log(-expm1(-y))
    24 * (u[1] + u[2]) + sum(z - y + (alpha - 1) * g) + 6 * log(-expm1(alpha * g[24])) + sum(2 * u - exp(u))
  }, c(0.7, 0, 0))
}

# The MLE of alpha, and the length of its percentile interval from 1000 parametric resamples.
bootstrap <- function(x) {
  fit <- function(x, start) {
    total <- sum(x)
    exp(optim(start, function(u) -loglik(u, x, total), method = "BFGS", control = list(reltol = 1e-10))$par)
  }
  theta <- fit(x, c(0, 0))
  again <- replicate(1000, tryCatch(fit(draw(theta), log(theta))[1], error = function(e) NA))
  c(theta[1], diff(quantile(again, c(0.025, 0.975), na.rm = TRUE)))
}

arguments <- commandArgs(trailingOnly = TRUE)
set.seed(1)
analyse <- get(arguments[1])
seconds <- system.time(results <- replicate(as.integer(arguments[2]), analyse(draw(c(2, 1)))))
cat(seconds[["elapsed"]], "\n")
write.table(t(results), row.names = FALSE, col.names = FALSE, na = "nan")
