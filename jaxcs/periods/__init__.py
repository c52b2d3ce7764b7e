"""Each gene's period, by least squares.

The periodogram. The mean, covariates and people's random baselines are taken out of the values and of the wave
exp(iωt). The periodogram is the sum of squares that the wave then explains. Its grid has steps of 0.1 / SD(t) in ω, and
at least 17 points. A parabola through the highest, and a Gauss-Newton step, give the best ω. Baselines get their
variance as in ``fit``: for the test from the fit without a rhythm, and for the estimate from the fit with one.

The test. Let z be the largest share explained, and d the number of values less the rank of the covariates. With no
rhythm, the values point in a random direction in d dimensions. The p-value joins the chance at one frequency with the
expected number τ of upcrossings (Davies 1987, Baluev 2008):

    p = 1 - (1 - (1 - z)^(d/2 - 1)) exp(-τ)
    τ = Δω SD(t) × Γ(d/2) / (√π Γ((d - 1)/2)) × √z (1 - z)^((d - 3)/2)

Over people, d is their number, and z is ``Periodogram.score_share``.

The interval is ω ± t × SE, with the sandwich, leverage and degrees of freedom of the one coefficient of ∂ curve / ∂ω.
It is stretched over each point of the grid whose sum of squares is within that of its ends, and a step beyond those on
another peak.

Side lobes. A gene with p < 0.05 and z < 1/5 is searched again, coarsely, from a drift to four times the highest
frequency. It is a side lobe if some wave there explains over 5z.

Lack of fit. Up to 64 rhythmic genes are tested for a linear drift, and refitted by one step with a second harmonic. The
scan warns if a tenth of them drift by over half their amplitude, or move by over half the width of their interval.

Classical error. ω and the waves minimise the corrected loss, within 1 / SD(t) of the naive ω. The interval moves with
ω, and is widened by 1 / |E exp(iωξ)|². That factor is tuned, not derived.
"""
