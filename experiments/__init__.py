"""Long runs, through the public interface. Each is ``python -m experiments.NAME --out FOLDER``.

Experiments and tests on real data look in the folder that JAXCS_DATA names. The project holds none of those data. Each
study has a folder there, and comes from this GitHub repository:

- blood-ratios: Möller-Levet 2013, GSE39445, from shijusisobhan/Allada_Lab_University_of_Michigan.
- blood-probes: the same study, from gangwug/MetaCycle.
- study-designs: all.meta, saved as all-meta.csv, from braunr/TimeSignatR.
- brain: Chen 2016, GSE71620, from diffCircadian/diffCircadian.
- liver-counts: GSE108688, with edgeR's fit of group NC, from bharathananth/compareRhythms.
- mouse-muscle: mouse muscle from CT18 to CT64, from circaPower/CircaPower.
- fat-counts: mouse brown and white fat, with and without NAMPT, from the repository
  NAMPT-mediated-NAD-biosynthesis-controls-circadian-metabolism-in-a-tissue-specific-manner of
  CBMR-Single-Cell-Omics-Platform.
- liver-hourly: Hughes 2009, GSE11923, from bharathananth/learnRhythmanalysis.
- three-groups: the example data of kronos, with its results, from thomazbastiaanssen/kronos.
- heart-rate: twins, of the R package card, from cran/card.
- cortisol: the hormone data of the R package assist, from cran/assist.
- layouts: example inputs of MetaCycle, JTK_CYCLE, DiscoRhythm and CosinorPy, from gangwug/SRBR_SMTSARworkshop2016,
  mfcovington/jtk-cycle, matthewcarlucci/DiscoRhythm and mmoskon/CosinorPy.
"""
