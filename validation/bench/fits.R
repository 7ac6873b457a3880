# Times each package's default Laplace fit with standard errors. Arguments: a CSV file, a formula, a family.
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- as.formula(arguments[2])
probit <- binomial("probit")
fitters <- list(
  lme4 = function() lme4::glmer(formula, data, probit),
  glmmTMB = function() glmmTMB::glmmTMB(formula, data, probit)
)
if (arguments[3] == "ordinal") {
  data$rating <- ordered(data$rating)
  fitters <- list(ordinal = function() ordinal::clmm(formula, data = data, link = "probit"))
}
for (name in names(fitters)) {
  if (!suppressWarnings(requireNamespace(name, quietly = TRUE))) {
    cat(sprintf('{"peer": "%s"}\n', name))
    next
  }
  times <- c()
  while (length(times) < 2 || (length(times) < 5 && sum(times) < 4)) {
    times <- c(times, system.time(suppressWarnings({ fit <- fitters[[name]](); vcov(fit) }))[["elapsed"]])
    if (sum(times) > 8) break
  }
  cat(sprintf('{"peer": "%s", "seconds": %g, "llf": %.4f}\n', name, min(times), as.numeric(logLik(fit))))
}
