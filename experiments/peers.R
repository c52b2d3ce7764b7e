# Times limma and edgeR on the matrices that benchmark.py wrote to a folder, and writes their answers there.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
repeats <- as.integer(arguments[2])
numbers <- function(name) readBin(file.path(folder, name), "double", file.size(file.path(folder, name)) / 8)
time <- numbers("time")
depth <- numbers("depth")
panel <- function(name) matrix(numbers(name), ncol = length(time), byrow = TRUE)
design <- cbind(1, sin(time * pi / 12), cos(time * pi / 12))

timed <- function(name, job) {
  seconds <- numeric(repeats)
  for (i in seq_len(repeats)) seconds[i] <- system.time(coefficients <- job())[["elapsed"]]
  writeBin(c(median(seconds), t(coefficients)), file.path(folder, paste0(name, ".out")))
}

if (requireNamespace("limma", quietly = TRUE)) {
  for (name in c("squared", "missing")) {
    y <- panel(name)
    timed(name, function() {
      fit <- limma::eBayes(limma::lmFit(y, design))
      limma::topTable(fit, coef = 2:3, number = Inf)
      fit$coefficients
    })
  }
}

if (requireNamespace("edgeR", quietly = TRUE)) {
  for (name in c("poisson", "negative_binomial", "negative_binomial, batch")) {
    y <- panel(name)
    dispersion <- if (name == "poisson") 0 else 0.1
    batch <- if (endsWith(name, "batch")) 1 * outer((seq_along(time) - 1) %% 4, 1:3, "==")
    timed(name, function() {
      fit <- edgeR::glmFit(y, cbind(design, batch), dispersion = dispersion, offset = log(depth), prior.count = 0)
      edgeR::glmLRT(fit, coef = 2:3)
      fit$coefficients
    })
  }
}
