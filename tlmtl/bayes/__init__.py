"""The Gibbs sampler behind `BayesianTensorLSSVR`, for the model

    y = u_tᵀ (Lᵀφ(x) + η_record + ζ_group) + intercepts + noise,    u_t = U¹[t₁] ⊙ … ⊙ Uᴺ[t_N].

`fit` runs the whole, and is the place to start reading. Kernels, products with Φ and conjugate gradients run on
the active backend. Random numbers and the K×K conditionals stay in NumPy, so one seed means one chain everywhere.
"""
