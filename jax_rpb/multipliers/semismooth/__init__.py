"""Newton's last steps and its system, for a solution that `newton` has no form or no room for.

`saddle` is the augmented Lagrangian, whose gradient is semismooth, and `constraints` has its
units for those. `last_steps` finds its saddle point to rounding, with a `line_search` and a
`preconditioner`. `sensitivity` solves with its Hessian there. They need only products with that.
"""
