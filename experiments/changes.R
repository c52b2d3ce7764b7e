# Each term's p-values from limma or edgeR, for experiments/changes.py: Rscript changes.R PEER FOLDER
arguments <- commandArgs(TRUE)
table_of <- function(name) unname(as.matrix(read.csv(file.path(arguments[2], name), header = FALSE)))
values <- table_of("values")
design <- table_of("design")
terms <- drop(table_of("terms"))
if (arguments[1] == "limma") {
  fit <- limma::eBayes(limma::lmFit(values, design), trend = TRUE, robust = TRUE)
  test <- function(columns) limma::topTable(fit, columns, Inf, sort.by = "none")$P.Value
} else {
  counts <- edgeR::DGEList(values, lib.size = drop(table_of("depth")) * mean(colSums(values)))
  fit <- edgeR::glmQLFit(edgeR::estimateDisp(counts, design), design, robust = TRUE)
  test <- function(columns) edgeR::glmQLFTest(fit, coef = columns)$table$PValue
}
p_values <- sapply(setdiff(terms, "intercept"), function(term) test(which(terms == term)))
write.csv(p_values, file.path(arguments[2], "p_values"), row.names = FALSE)
