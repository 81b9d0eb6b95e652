# The GE posterior under 1 / (alpha lam) in JAGS. Usage: Rscript bearings_jags.R DRAWS TIME...
# Prints the seconds that sampling took, then a row of (alpha, lam) for each draw, chain after chain.
suppressMessages(library(rjags))
arguments <- as.numeric(commandArgs(trailingOnly = TRUE))
x <- arguments[-1]
text <- "model {
  log_alpha ~ dunif(-20, 20)
  log_lam ~ dunif(-20, 20)
  alpha <- exp(log_alpha)
  lam <- exp(log_lam)
  for (i in 1:length(x)) { log_g[i] <- log(1 - exp(-lam * x[i])) }
  loglik <- length(x) * (log_alpha + log_lam) - lam * sum(x) + (alpha - 1) * sum(log_g)
  zero ~ dpois(10000 - loglik)
}"
starts <- lapply(1:4, function(i) list(log_alpha = 1.5, log_lam = -3.5, .RNG.name = "base::Mersenne-Twister", .RNG.seed = i))
model <- jags.model(textConnection(text), list(x = x, zero = 0), starts, n.chains = 4, quiet = TRUE)
seconds <- system.time(draws <- coda.samples(model, c("alpha", "lam"), arguments[1], progress.bar = "none"))
cat(seconds[["elapsed"]], "\n")
write.table(as.matrix(draws), row.names = FALSE, col.names = FALSE)
