# A whole analysis in R, from the files to a table of results: the peers of `jaxcs fit`.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
values <- as.matrix(read.csv(arguments[2], row.names = 1, check.names = FALSE))
samples <- read.csv(arguments[3], row.names = 1)[colnames(values), , drop = FALSE]
wave <- cbind(sin(samples$time * pi / 12), cos(samples$time * pi / 12))
design <- model.matrix(as.formula(if (is.na(arguments[5])) "~ wave" else paste0("~ wave * (", arguments[5], ")")), samples)
waves <- grep("wave", colnames(design))

if (peer == "limma") {
  table <- limma::topTable(limma::eBayes(limma::lmFit(values, design)), coef = waves, number = Inf)
} else {
  counts <- edgeR::estimateDisp(edgeR::calcNormFactors(edgeR::DGEList(values)), design)
  table <- edgeR::topTags(edgeR::glmQLFTest(edgeR::glmQLFit(counts, design), coef = waves), n = Inf)$table
}
write.csv(table, arguments[4])
