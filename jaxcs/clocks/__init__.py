"""Read each person's offset from the panel itself.

1. Folds (``layout``). People are left out one at a time, or in 24 folds; with over 250 samples, in 10. No order of
   genes or samples changes the folds. People's baselines are taken off as far as the typical gene calls for.
2. Genes (``selection``). One pass over the panel finds each fold's 50 clearest rhythms, on the other folds alone. It
   keeps a shortlist for later rounds, so memory does not grow with the number of genes.
3. Readings (``reading``). Generalised least squares reads each left-out sample y as r = (C' W C)⁻¹ C' W y, a point near
   the cos and sin of its internal time. C holds the genes' cos and sin coefficients, and W is the inverse of their
   shrunk residual correlation. A sandwich over genes, and the scatter within people, give the noise of r.
4. Spread (``dials``, ``spread``). The likelihood of each person's readings is summed over a grid of offsets, which are
   normal but for 1% far off. The spread's interval is from the profile likelihood. That is flattened where visits are
   few, times narrow or readings weak, since the curves are then in doubt too. A person's offset is their posterior
   mean, and its interval includes the doubt about the overall mean.
5. Rounds (``rounds``). Steps 2 to 4 run four to seven times. The curves are fitted to the estimated times, as far as
   those are sure, with less weight on noisy samples and none on doubtful ones. The test for too little rhythm uses the
   first round alone. Two swapped samples can hide each other, so in a small study a blurred first round is tried again
   without the three people whose absence most helps the panel.
6. Read times (``alone``). A sample's own reading, less its person's baseline, gives a likelihood over the cycle. Its
   interval is the shortest arc about the region of highest density. Untimed samples are read with curves that were
   fitted on recorded time.
"""
