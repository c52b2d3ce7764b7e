# A whole analysis in R, from the files to a table of results: the peers of `jaxcs fit`.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
values <- as.matrix(read.csv(arguments[2], row.names = 1, check.names = FALSE))
samples <- read.csv(arguments[3], row.names = 1)[colnames(values), , drop = FALSE]
design <- cbind(1, sin(samples$time * pi / 12), cos(samples$time * pi / 12))

if (peer == "limma") {
  table <- limma::topTable(limma::eBayes(limma::lmFit(values, design)), coef = 2:3, number = Inf)
} else {
  counts <- edgeR::estimateDisp(edgeR::calcNormFactors(edgeR::DGEList(values)), design)
  table <- edgeR::topTags(edgeR::glmQLFTest(edgeR::glmQLFit(counts, design), coef = 2:3), n = Inf)$table
}
write.csv(table, arguments[4])
