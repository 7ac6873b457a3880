# Times pmvnorm at its defaults. Each file has the lower limits, the upper limits and the covariance as rows.
library(mvtnorm)
for (file in commandArgs(TRUE)) {
  m <- unname(as.matrix(read.table(file)))
  call <- function() pmvnorm(m[1, ], m[2, ], sigma = m[-(1:2), ])
  set.seed(1)
  runs <- replicate(8, { start <- Sys.time(); p <- call(); c(p, as.numeric(Sys.time() - start, units = "secs")) })
  cat(sprintf('{"values": [%s], "seconds": %g}\n',
              paste(sprintf("%.17g", ifelse(is.finite(runs[1, ]), runs[1, ], 0)), collapse = ", "), median(runs[2, ])))
}
