# limma, edgeR and glmGamPoi, on the matrices that benchmark.py wrote to a folder.
# Each line of input names a peer and a case. Its coefficients go to the folder, and a line of output says so.
folder <- commandArgs(trailingOnly = TRUE)[1]
numbers <- function(name) readBin(file.path(folder, name), "double", file.size(file.path(folder, name)) / 8)
time <- numbers("time")
depth <- numbers("depth")
cosinor <- cbind(1, sin(time * pi / 12), cos(time * pi / 12))
batch <- 1 * outer((seq_along(time) - 1) %% 4, 1:3, "==")

peers <- list(
  limma = function(y, design, case) {
    fit <- limma::eBayes(limma::lmFit(y, design))
    limma::topTable(fit, coef = 2:3, number = Inf)
    fit$coefficients
  },
  edgeR = function(y, design, case) {
    dispersion <- if (case == "poisson") 0 else 0.1
    fit <- edgeR::glmFit(y, design, dispersion = dispersion, offset = log(depth), prior.count = 0)
    edgeR::glmLRT(fit, coef = 2:3)
    fit$coefficients
  },
  # A fit alone: its test needs the shrinkage of dispersions, which would count against it.
  glmGamPoi = function(y, design, case) {
    dispersion <- if (endsWith(case, "estimated")) TRUE else 0.1
    glmGamPoi::glm_gp(y, design, size_factors = depth, overdispersion = dispersion, overdispersion_shrinkage = FALSE)$Beta
  }
)

panels <- list()
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  asked <- strsplit(line, "\t")[[1]]
  case <- asked[2]
  if (is.null(panels[[case]])) panels[[case]] <- matrix(numbers(case), ncol = length(time), byrow = TRUE)
  design <- if (endsWith(case, "batch")) cbind(cosinor, batch) else cosinor
  writeBin(c(t(peers[[asked[1]]](panels[[case]], design, case))), file.path(folder, "coefficients"))
  cat("done\n")
  flush(stdout())
}
