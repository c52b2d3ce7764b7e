# Writes simulated.Rdata: five noise-free genes in the layout of TimeSignatR's TSexampleData.Rdata.
set.seed(1)
study <- rep(c("TrTe","TrTe","V1","V1","V3","V2"), each = 24); cond <- rep(c(1,2,1,2,0,1), each = 24)
person <- rep(1:24, each = 6); dlmo <- round(rnorm(24, 23, 1) %% 24, 2)[person]; time <- rep(seq(0, 20, 4), 24)
all.meta <- data.frame(samp = paste0("GSM", 1:144), study = factor(study), ID = paste0("P", person), cond = cond, LocalTime = time, DLMO25 = dlmo, CPhrs = (time - dlmo) %% 24)
all.expr <- round(t(sapply(1:5, function(g) 7 + g / 5 * cos((time - dlmo - 4 * g) * pi / 12))), 3)
dimnames(all.expr) <- list(paste0("G", 1:5), all.meta$samp); rownames(all.meta) <- all.meta$samp
all.meta[1:6, c("DLMO25", "CPhrs")] <- NA; all.expr[2, 50] <- NA
save(all.expr, all.meta, file = "tests/experiments/simulated.Rdata")
