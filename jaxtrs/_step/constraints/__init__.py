"""Constraints: sequential quadratic programming, round the ordinary step.

`plan` solves the subproblem with the constraints linearised, which gives a step and multipliers.
With those, `merit` turns f and the constraints into one smooth function, whose model is lowest at
that step. `wrapper` shows that function to the ordinary phases, which accept, resize and stop as
they always do. `feasibility` has the tests that success must pass besides.
"""
