"""Sequential Monte Carlo (SMC) samplers for the curves of one intensity (report 1.3.3).

`direct_sampler` uses the exact pseudo-likelihood throughout. `quadratic_sampler` is the fast
default. It works on the approximation in `quadratic`, which `newton` and `correction` centre on the
posterior, and corrects the result with the help of `subsample`. Both samplers use the Markov moves
in `moves`, whose linear algebra is in `conditional_gaussian`. For a model with structural breaks,
`modes` first finds the highest mode.
"""
