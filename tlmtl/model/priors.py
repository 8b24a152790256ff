"""The model and its priors. y is measured from its median, in units of its robust standard deviation.

For a row with features x, record r, group g, time τ and task t = (t₁ … t_N), with u_t = U¹[t₁] ⊙ … ⊙ Uᴺ[t_N]:

    m = f₀(x) + Σ_S (β_S[t] + w_S[t]ᵀψ(x) + s_S[t](τ)) + walk_t(τ) + Σ_G γ_Gᵀφ̄_G
        + u_tᵀ(c + Lᵀφ(x) + η_r + ζ_g) + Σₙ β[r, tₙ] + shocks and sharp seasons
    y ~ likelihood(m, σ_t² v(x, m) (1 + Σⱼ hⱼ [xⱼ is missing]))

The first line has the *own terms*. S is each dimension, the task and, for β, each pair of dimensions. φ is the
kernel's feature map, φ̄_G its mean over a label or a group, and ψ a few functions of single features. f₀ is written as
a component 0 whose u is 1, so records and groups have plain intercepts too. v is the trend of the noise.

    Uⁿ[l] ~ N(μⁿ, Σⁿ)        μⁿ ~ N(0, I)        log p(Σⁿ) = SHRINKAGE / 2 · log |its partial correlations|
    any other coefficient ~ N(0, s · Π λ)
    s ~ Gamma(PRIOR_DF / 2, mean GLOBAL_SCALE)        1 / λ ~ Gamma(ν / 2, mean 1)

A term has one s, or one for each component or part of time. The multipliers λ go by key, label, feature or step. They
give heavy tails, and each kind has its own ν. The noise variance is built in the same way. The s and λ are estimated
by the modes of their logarithms, where the gamma prior counts as PRIOR_DF degrees of freedom that keep s off zero.

For counts, amounts and classes m is a log mean or log odds, y is as given, and σ² is the dispersion.

The logarithm of the variance of each part of the kernel, and of each Matérn kernel's inverse squared length scale, is
N(log KERNEL_MEDIANS, KERNEL_SCALE²). A feature's logarithms deviate from those by Cauchy(FEATURE_SCALE): features are
treated alike until the data insist, and may then go any distance.
"""

LEVEL_VARIANCE = 100.0  # the variance of the intercept that all rows share
GLOBAL_SCALE, FACTOR_SCALE = 1.0, 0.5
PRIOR_DF = 0.5
WEAK_PRIOR_DF = 0.1  # of intercepts, components, lines and seasons. They must be able to fade, or noise would have some
FUTURE_PRIOR_DF = 2.0  # a level or a trend too faint to be sure of still widens a far forecast
# A line and a trend compete for steady growth, and the evidence must decide between them.
TIME_PRIOR_DF = {"line": WEAK_PRIOR_DF, "trend": PRIOR_DF, "level": FUTURE_PRIOR_DF, "season": WEAK_PRIOR_DF}
SHRINKAGE = 20.0
SHAPE_LIMITS = 0.3, 1000.0  # of ν, which is log-uniform
STEP_SHAPE = 8.0  # ν of a walk's steps
# Of the log-normal prior on the time in which a walk reverts, in spans. It is long, so that a jump lasts.
TIMESCALE, TIMESCALE_SCALE = 2.0, 1.0
SHORTEST_TIMESCALE = 2.0  # in steps, below which a walk is noise
MIN_NOISE = 1e-4  # a standard deviation. With less, rounding swamps the priors in the solves
MIN_SERIES_NOISE = 0.01  # over a step. With less, the terms that compete for a series would lose their digits
NOISE_SLOPE_SCALE = 0.1  # of the Cauchy prior on the rise of the log noise variance over a variable's range
OTHER_SCALE, OTHER_ORIGIN = 5.0, 20.0  # how far from the others a label begins to be in other units
NEW_SHAPE = 4.0  # the largest ν of the noise of a label that is added later, whose units are only roughly known
NEW_UNIT_VARIANCE = 0.2  # of the logarithm of a new series' unit, around what its labels give it

KERNEL_MEDIANS = 0.4, 0.1, 0.2, 2.0, 0.45, 0.05  # lines, walks; long and short: inverse squared lengths, variances
KERNEL_SCALE = 2.5
FEATURE_SCALE = 0.3
STEP_SCALE = 1.5  # of the normal prior on the log variance of one step of a walk, beside the others
DRIFT = 0.02  # the variance that all features' walks gain at least, past the range of the training data
