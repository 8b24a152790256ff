"""The model and its priors. y is measured from its median, in units of its robust standard deviation.

For a row with features x, record r, group g and task t = (t₁ … t_N):

    m = (U¹[t₁] ⊙ … ⊙ Uᴺ[t_N] + δ_t)ᵀ (c + Lᵀφ(x) + η_r + ζ_g + Γᵀφ̄_g)
        + β₀ + Σₙ (βⁿ[tₙ] + wⁿ[tₙ]ᵀψ(x)) + β_t + w_tᵀψ(x) + Σₙ β[r, tₙ] + s(τ) + Σₙ sⁿ[tₙ](τ) + s_t(τ)
    y ~ likelihood(m, σ_t² v(x, m) (1 + Σⱼ hⱼ [xⱼ is missing]))

φ is the kernel's feature map, φ̄_g its mean in a group, and ψ a few functions of single leading features.
v is the trend of the noise. The s exist where there is a time τ: see `series.py`.

    β₀ ~ N(0, LEVEL²)
    Uⁿ[l, k] ~ N(μⁿ_k, sⁿ_k² / λ)        μⁿ_k ~ N(0, FACTOR_MEAN²)        sⁿ_k ~ half-N(0, FACTOR_SCALE²)
    any other term[key, k] ~ N(0, s_k² / λ)        s_k ~ half-Cauchy(a)        a² ~ top² χ²(SPARSITY)
    σ_t² = σ² / λ        σ ~ half-N(0, NOISE_SCALE²)        log hⱼ ~ N(log MISSING_NOISE[0], MISSING_NOISE[1]²)

Each term has its own a, which lets a term that the data do not need fade as a whole, and its half-Cauchy scales let
single components fade. λ is the product of a multiplier for each label in the key, and of one for the task:

    multiplier ~ Gamma(ν, ν), or at OTHER_UNITS_ODDS all but log-uniform        log ν ~ uniform

For counts, amounts and classes m is a log mean or log odds, y is as given, σ² is the dispersion, and the logarithm of
each of its multipliers is N(0, 1/ν).

So values have Student's t tails, and a label or task may be in other units. A task's multiplier of w is one for each
feature, so that it may use only some. c, L, Γ, η, ζ and β[r, tₙ] have no multipliers.

The kernel's parameters are not drawn, but set in the warm-up. The logarithm of each part's variance, and of each
Matérn kernel's inverse squared length scale, is N(log KERNEL_MEDIANS, KERNEL_SCALE²). A feature's logarithms deviate
from those by Cauchy(FEATURE_SCALE): features are treated alike until the data insist, and may then go any distance.
"""

LEVEL = 100.0
FACTOR_MEAN = 1.0
FACTOR_SCALE = 0.5
NOISE_SCALE = 1.0
LEAST_NOISE = 1e-4  # of what a task varies by. With less, rounding swamps the priors in the solves, and chains diverge
MISSING_NOISE = 0.3, 2.0
NOISE_SLOPE_SCALE = 0.1  # of the Cauchy prior on the rise of the log noise variance over a variable's range

# The tops, in units of what the labels' levels leave of y.
# With few distinct inputs, records' effects could hold all that the features do, so they have a low one.
SHARED_TOP = 0.4  # of c, L and Γ; that of β is the size of the levels that a median polish finds
RECORD_TOP = 0.1  # of η, ζ and β[r, tₙ]
OWN_LOADING_TOP = 0.1  # of δ
OWN_SLOPE_TOP = 0.3  # of w, as a share of the noise's standard deviation when the term is added
# Of the half-normal prior on each part of s, over what the series vary by; and on the walk, over a step. It is not
# sparse: a trend too faint to be sure of still widens a far forecast.
SERIES_SCALE = 1.0
LEAST_SERIES_NOISE = 0.01  # over a step. With less, the terms that compete for a series would lose their digits
TIMESCALE_LIMITS = 2.0, 5.0  # of the walk, log-uniform: in steps, below which it is noise; and in spans of the times
SPARSITY = 0.5
SMALLEST_SCALE = 1e-14

SHAPE_LIMITS = 1.0, 200.0  # of ν
NOISE_SHAPE_LIMITS = 0.2, 1000.0
DISPERSION_SHAPE_LIMITS = 0.3, 1000.0
OTHER_UNITS_ODDS = 1e-4
OTHER_UNITS_SHAPE, OTHER_UNITS_RATE = 0.02, 1e-14

KERNEL_MEDIANS = 0.4, 0.1, 0.2, 2.0, 0.45, 0.05  # lines, walks; long and short: inverse squared lengths, variances
TIME_MEDIAN = 0.15  # of the variance of each part of time
KERNEL_SCALE = 2.5
FEATURE_SCALE = 0.3
STEP_SCALE = 1.5  # of the normal prior on the log variance of one step of a walk, beside the others
DRIFT = 0.02  # the variance that all features' walks gain at least, past the range of the training data
